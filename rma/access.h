// The state of a window, which window.c, watched.c and sight.c work on.
#ifndef RMA_ACCESS_H
#define RMA_ACCESS_H

#include "result.h"

#pragma GCC visibility push(hidden)

enum { RMA_LANDING_BYTES = 128 << 10, RMA_FLIGHTS = 32 };
// A holder that emulates gets never has back the buffers it sent to a reader
// that died, so a reader keeps little in flight. That also keeps it in cache.
enum { RMA_FLYING_BYTES = 512 << 10 };

typedef struct {
    uintptr_t address;
    uint64_t offset;
    int bytes, rank;
} rma_access;

// A watched get lands here and is copied out once complete.
typedef struct rma_landing {
    MPI_Request request;
    rma_access access;
    unsigned char *memory;
    uint64_t mark; // these two stand in for the request where there is none
    bool flushed;
    struct rma_landing *next;
} rma_landing;

typedef struct rma_window {
    struct rma_window *next; // in order of creation
    MPI_Win handle;
    MPI_Comm comm;
    bool ucx, pt2pt, rdma; // which component of Open MPI serves it
    bool lazy_peers; // first contact with a rank blocks inside the call
    bool one_thread; // only its creator may call MPI from now on
    bool flush_as_one; // a local flush waits for all targets, so it must start them all
    bool by_sight;   // watched gets have no requests; see sight.c
    bool unsettled;  // immediate gets have yet to be flushed
    bool gave_up;    // some get may never complete
    int part_bytes;    // the most that one get should fetch, or 0
    int landing_bytes; // the most that a watched one can
    uint64_t get_calls, get_bytes;
    bool *dead, *unflushed, *to_flush; // by rank
    int size, dead_count;
    rma_landing *flying[RMA_FLIGHTS], *idle, *orphans;
    rma_landing *lent; // has the latest get that has landed, for the caller to copy out
    size_t posted, landed, flying_bytes;
} rma_window;

#pragma GCC visibility pop
#endif
