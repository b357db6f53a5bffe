// The workarounds in force. Package quirk explains each; quirks.go sets them once.
#ifndef RMA_QUIRKS_H
#define RMA_QUIRKS_H

#include <stdbool.h>
#include <stddef.h>

#pragma GCC visibility push(hidden)

typedef struct {
    bool flush_all, pt2pt_flush, unsigned_order, fault_signals, han, sigpipe, tcp_crash, revoke_crash, tcp_fragments, window_file;
    bool event_tick, first_contact, ucx_requests, ucx_threads, hydra_signal, self_probe, open_windows, stuck_turn, ucx_finalize;
    bool loose_buffers, dead_retry;
} rma_quirk_set;
extern rma_quirk_set rma_quirks;

// OPAL_ERR_UNREACH.
enum { RMA_OPAL_UNREACHABLE = -12 };

// The size of an object of one of Open MPI's small classes, or 0 if it cannot be told.
size_t rma_class_bytes(const char *name);

// These two stand around a call that makes a communicator, to keep coll han off it.
void rma_suspend_han(void);
void rma_resume_han(void);

// These two stand around MPI_Win_create, one call at a time, to give its file a name of its own.
void rma_begin_window_directory(void);
void rma_end_window_directory(void);

// The largest get that osc rdma sends over TCP as one fragment, or 0 if any will do.
int rma_tcp_get_bytes(void);

#pragma GCC visibility pop
#endif
