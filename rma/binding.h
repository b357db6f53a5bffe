// The C half of package rma. Each function checks the calling thread and
// reports the MPI call that failed; none blocks for long except where MPI has
// no nonblocking form.
#ifndef RMA_BINDING_H
#define RMA_BINDING_H

#include <mpi.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

// Codes of our own. MPI's are positive.
enum { RMA_WRONG_THREAD = -1, RMA_NOT_RUNNING = -2, RMA_NO_MEMORY = -3, RMA_DEAD = -4, RMA_PENDING = -5 };

typedef struct {
    int code;
    int rank; // the peer at fault, or -1
    const char *call;
} rma_result;

#define RMA_OK ((rma_result){0, -1, NULL})
#define RMA_FAIL(code, call) ((rma_result){code, -1, call})
#define TRY(call, ...)                                           \
    do {                                                         \
        int code_ = call(__VA_ARGS__);                           \
        if (code_ != MPI_SUCCESS) return RMA_FAIL(code_, #call); \
    } while (0)

// ENTER admits the calling thread to MPI until the end of the scope.
#define ENTER()                                                    \
    __attribute__((cleanup(rma_leave))) int entry_ = rma_enter(); \
    if (entry_ < 0) return RMA_FAIL(entry_, NULL)

// thread.c
int rma_enter(void);
void rma_leave(const int *entry);
void rma_admit(int level);
void rma_dismiss(void);
void rma_confine(void);
void rma_pause_progress(int entry, bool pause);
rma_result rma_check(void);
rma_result rma_progress(void);
rma_result rma_turn_engine(void);
rma_result rma_start_progress_thread(void);
bool rma_progress_thread_runs(void);
int64_t rma_now_ns(void);

// library.c
typedef struct {
    int level;
    bool started, ulfm;
    char version[MPI_MAX_LIBRARY_VERSION_STRING];
    char host[MPI_MAX_PROCESSOR_NAME];
} rma_library;

// ULFM's calls, looked up at run time so that one binary serves Open MPI 4.1 and 5.
typedef struct {
    bool on;
    int (*revoke)(MPI_Comm);
    int (*is_revoked)(MPI_Comm, int *);
    int (*shrink)(MPI_Comm, MPI_Comm *);
    int (*iagree)(MPI_Comm, int *, MPI_Request *);
    int (*get_failed)(MPI_Comm, MPI_Group *);
} rma_ulfm_calls;
extern rma_ulfm_calls rma_ulfm;
extern bool rma_whole_job_attached; // every rank of MPI_COMM_WORLD uses this package

rma_result rma_start(int level, rma_library *library);
rma_result rma_finalize(bool call_mpi);
void rma_abort(int status);
int rma_describe(int code, char *text);
bool rma_means_death(int code);
bool rma_is_open_mpi(void);

// guard.c
void rma_guard(void);

// comm.c
typedef struct {
    MPI_Comm handle;
    int rank, size, fortran;
} rma_comm;

rma_result rma_world(rma_comm *out);
rma_result rma_attach(int fortran, rma_comm *out);
rma_result rma_dup(MPI_Comm comm, rma_comm *out);
rma_result rma_subset(MPI_Comm comm, const int *ranks, int count, int tag, rma_comm *out);
rma_result rma_split(MPI_Comm comm, int color, int key, rma_comm *out);
rma_result rma_shrink(MPI_Comm comm, rma_comm *out);
rma_result rma_comm_free(MPI_Comm comm);
rma_result rma_members(MPI_Comm comm, int size, int *world_ranks);
rma_result rma_revoke(MPI_Comm comm);
rma_result rma_revoked(MPI_Comm comm, int *revoked);
rma_result rma_failed(MPI_Comm comm, bool *dead, int *count);
rma_result rma_mark_failed(MPI_Comm comm, bool *dead, int *count);

// collective.c
enum { RMA_BARRIER, RMA_BROADCAST, RMA_ALLREDUCE, RMA_ALLGATHER, RMA_ALLGATHERV, RMA_AGREE };
enum { RMA_SUM, RMA_MIN, RMA_MAX };
enum { RMA_SIGNED, RMA_UNSIGNED, RMA_FLOAT };

// A collective works in place on its own copy of the data, so that one which
// is given up cannot touch the caller's memory.
typedef struct {
    MPI_Request request;
    const char *call;
    int kind, count, root, op, number, width;
    int *counts, *offsets; // for RMA_ALLGATHERV
    unsigned char *data;
} rma_collective;

rma_collective *rma_collective_new(size_t bytes, int ranks);
rma_result rma_collective_start(MPI_Comm comm, rma_collective *c);
rma_result rma_collective_wait(rma_collective *c, int64_t budget_ns);

// exchange.c
typedef struct {
    uintptr_t address;
    int bytes, peer;
    bool send, staged, dropped;
    void *copy;
    MPI_Request request;
} rma_message;

typedef struct rma_exchange {
    MPI_Comm comm;
    int tag;
    size_t count, posted, finished, staged_bytes;
    rma_result fault;
    rma_message *messages;
    struct { unsigned posted, finished; } *sends; // by peer
    bool *dead;                                   // likewise
    int dead_count;
    struct rma_exchange *next;
} rma_exchange;

rma_exchange *rma_exchange_new(size_t count, int ranks);
rma_result rma_exchange_start(rma_exchange *x, bool background);
rma_result rma_exchange_wait(rma_exchange *x, int64_t budget_ns);
rma_result rma_exchange_drop(rma_exchange *x, int peer);
bool rma_advance_exchanges(void);
rma_result rma_probe(MPI_Comm comm, int tag, int *source, int *bytes);

// window.c, watched.c and sight.c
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
    bool lazy_peers; // first contact with a rank blocks inside the call
    bool one_thread; // only its creator may call MPI from now on
    bool by_sight;   // watched gets have no requests; see sight.c
    uint64_t get_calls, get_bytes;
    bool *dead, *unflushed; // by rank
    int size, dead_count;
    rma_landing *flying[RMA_FLIGHTS], *idle, *orphans;
    size_t posted, landed, flying_bytes;
} rma_window;

rma_result rma_expose(MPI_Comm comm, int size, void *memory, uint64_t bytes, rma_window **out);
rma_result rma_window_free(rma_window *w);
void rma_free_all_windows(void);
rma_result rma_get(rma_window *w, const rma_access *accesses, size_t count);
rma_result rma_get_immediate(uintptr_t window, uintptr_t list, size_t count);
rma_result rma_put(rma_window *w, const rma_access *accesses, size_t count, bool staged);
rma_result rma_put_immediate(rma_window *w, const rma_access *accesses, size_t count);
rma_result rma_sync(rma_window *w);
rma_result rma_gets_are_immediate(rma_window *w, int rank, int bytes, bool *immediate);
rma_result rma_get_watched(rma_window *w, const rma_access *accesses, size_t count, int64_t budget_ns);
void rma_give_up(rma_window *w);
void rma_free_landings(rma_window *w);
int rma_start_by_sight(rma_window *w, rma_landing *l);
int rma_test_by_sight(rma_window *w, rma_landing *l, int *done);

#pragma GCC visibility pop
#endif
