// loose-buffers: when one message of a blocking collective fails, Open MPI frees
// the requests of the others without waiting, frees its scratch buffers, and
// returns. Messages between living ranks go on regardless, into and out of memory
// that is the heap's or the program's again. MPI_Waitall does the same to requests
// that it has marked as failed but could not end, and their end aborts the rank.
//
// So requests get a free function that waits first. They are made through a table
// of function pointers, whose entries are wrapped here.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <stddef.h>

#include "drain.h"
#include "quirks.h"
#include "thread.h"

typedef int receive_call(void *, size_t, MPI_Datatype, int peer, int tag, MPI_Comm, void **request);
typedef int send_call(const void *, size_t, MPI_Datatype, int peer, int tag, int mode, MPI_Comm, void **request);
typedef int free_call(void **request);

// The start of mca_pml_base_module_t.
typedef struct {
    void *management[7];
    receive_call *irecv_init, *irecv;
    void *recv;
    send_call *isend_init, *isend;
    void *send, *iprobe, *probe, *start;
} pml_table;

// The end of ompi_request_t. What comes before depends on how MPI was built.
typedef struct {
    int source, tag, error, cancelled;
    size_t bytes;
    volatile uintptr_t complete;
    int state;
    bool persistent;
    int fortran;
    void *start;
    free_call *free;
    int (*cancel)(void *request, int complete);
    void *callback, *callback_data;
    MPI_Comm comm;
} request_end;

enum { COMPLETED = 1 };

static pml_table usual;
static free_call *usual_receive_free, *usual_send_free;
static size_t request_bytes;
static bool (*has_failed)(void *request); // which also ends it, if its peer is dead
static int (*progress)(void);

static request_end *end_of(void *request) { return (request_end *)((char *)request + request_bytes) - 1; }

// After a death or a revocation, a living peer completes or refuses every message.
// After any other error it might never, so that wait has a limit.
static void drain(void *request) {
    const request_end *end = end_of(request);
    for (int64_t deadline = rma_now_ns() + 10 * INT64_C(1000000000); end->complete != COMPLETED; progress())
        if (has_failed(request) || (!end->error && rma_now_ns() > deadline)) return;
}

// Requests are used again, so each gets its own function back.
static int free_receive(void **request, bool waits) {
    request_end *end = end_of(*request);
    if (waits && end->complete != COMPLETED) {
        end->cancel(*request, false); // refused once a message has matched
        drain(*request);
    }
    return (end->free = usual_receive_free)(request);
}

static int free_send(void **request, bool waits) {
    request_end *end = end_of(*request);
    if (waits && end->complete != COMPLETED) drain(*request);
    return (end->free = usual_send_free)(request);
}

// A program may free a request that is under way, and that must not wait. A
// collective does so only after an error.
static int free_programs_receive(void **request) { return free_receive(request, end_of(*request)->error); }
static int free_programs_send(void **request) { return free_send(request, end_of(*request)->error); }
static int free_collectives_receive(void **request) { return free_receive(request, true); }
static int free_collectives_send(void **request) { return free_send(request, true); }

// The tags are those of coll_tags.h.
static bool of_blocking_collective(int tag) {
    enum { ALLGATHER = -10, SCATTERV = -26, NEIGHBOURS = -(INT_MAX / 2) };
    return tag <= ALLGATHER && (tag >= SCATTERV || (tag <= NEIGHBOURS && tag >= NEIGHBOURS - 1024));
}

// A send that is over at once has a shared request, with another free function.
static int mark(int code, int tag, void **request) {
    bool programs = tag >= 0 || tag == MPI_ANY_TAG;
    if (code != MPI_SUCCESS || !(programs || of_blocking_collective(tag))) return code;
    request_end *end = end_of(*request);
    if (end->free == usual_receive_free) end->free = programs ? free_programs_receive : free_collectives_receive;
    if (end->free == usual_send_free) end->free = programs ? free_programs_send : free_collectives_send;
    return code;
}

static int irecv(void *data, size_t count, MPI_Datatype type, int peer, int tag, MPI_Comm comm, void **request) {
    return mark(usual.irecv(data, count, type, peer, tag, comm, request), tag, request);
}

static int irecv_init(void *data, size_t count, MPI_Datatype type, int peer, int tag, MPI_Comm comm, void **request) {
    return mark(usual.irecv_init(data, count, type, peer, tag, comm, request), tag, request);
}

static int isend(const void *data, size_t count, MPI_Datatype type, int peer, int tag, int mode, MPI_Comm comm, void **request) {
    return mark(usual.isend(data, count, type, peer, tag, mode, comm, request), tag, request);
}

static int isend_init(const void *data, size_t count, MPI_Datatype type, int peer, int tag, int mode, MPI_Comm comm, void **request) {
    return mark(usual.isend_init(data, count, type, peer, tag, mode, comm, request), tag, request);
}

// Takes a persistent request that was never started, and returns its free
// function if it and the table are laid out as declared above.
static free_call *inspect(MPI_Request request) {
    const request_end *end = end_of((void *)(uintptr_t)request);
    bool known = end->comm == MPI_COMM_SELF && end->start == usual.start && end->persistent && end->complete == COMPLETED;
    free_call *found = known ? end->free : NULL;
    PMPI_Request_free(&request);
    return found;
}

void rma_drain_failed_requests(void) {
    pml_table *table = dlsym(RTLD_DEFAULT, "mca_pml");
    request_bytes = rma_class_bytes("ompi_request_t_class");
    has_failed = dlsym(RTLD_DEFAULT, "ompi_request_is_failed_fn");
    progress = dlsym(RTLD_DEFAULT, "opal_progress");
    if (!table || request_bytes < sizeof(request_end) || !has_failed || !progress || table->irecv == irecv) return;
    usual = *table;

    MPI_Request request;
    if (PMPI_Recv_init(NULL, 0, MPI_BYTE, 0, 0, MPI_COMM_SELF, &request) == MPI_SUCCESS) usual_receive_free = inspect(request);
    if (PMPI_Send_init(NULL, 0, MPI_BYTE, 0, 0, MPI_COMM_SELF, &request) == MPI_SUCCESS) usual_send_free = inspect(request);
    if (!usual_receive_free || !usual_send_free) return;
    table->irecv = irecv, table->irecv_init = irecv_init;
    table->isend = isend, table->isend_init = isend_init;
}
