#define _GNU_SOURCE
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "window.h"
#include "quirks.h"
#include "signals.h"
#include "thread.h"
#include "watched.h"

static rma_window *windows;
static pthread_mutex_t windows_mutex = PTHREAD_MUTEX_INITIALIZER;

// Puts with in the place of w in the list; its end is the place of NULL.
static void relink(rma_window *w, rma_window *with) {
    pthread_mutex_lock(&windows_mutex);
    rma_window **link = &windows;
    while (*link != w) link = &(*link)->next;
    *link = with;
    pthread_mutex_unlock(&windows_mutex);
}

static int create(MPI_Comm comm, void *memory, uint64_t bytes, MPI_Win *handle) {
    sigset_t mask = rma_block_preemption();
    rma_begin_window_directory();
    rma_suspend_han();
    int code = MPI_Win_create(memory, bytes, 1, MPI_INFO_NULL, comm, handle);
    rma_resume_han();
    rma_end_window_directory();
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return code;
}

static rma_result expose(MPI_Comm comm, int size, void *memory, uint64_t bytes, rma_window **out) {
    MPI_Win handle;
    char name[MPI_MAX_OBJECT_NAME];
    int length, code = create(comm, memory, bytes, &handle);
    if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPI_Win_create");
    TRY(MPI_Win_set_errhandler, handle, MPI_ERRORS_RETURN);
    // Without MPI_MODE_NOCHECK the epoch would depend on rank 0 staying alive.
    TRY(MPI_Win_lock_all, MPI_MODE_NOCHECK, handle);
    TRY(MPI_Win_get_name, handle, name, &length);
    rma_window *w = calloc(1, sizeof *w + 3 * size * sizeof(bool));
    if (!w) return RMA_FAIL(RMA_NO_MEMORY, "calloc");
    // Open MPI names a window after the component that serves it.
    bool ucx = !strncmp(name, "ucx", 3), pt2pt = !strncmp(name, "pt2pt", 5);
    bool rdma = !strncmp(name, "rdma", 4), lazy = rma_quirks.first_contact && (pt2pt || rdma);
    *w = (rma_window){.handle = handle, .comm = comm, .size = size, .dead = (bool *)(w + 1), .lazy_peers = lazy};
    w->unflushed = w->dead + size;
    w->to_flush = w->unflushed + size;
    w->ucx = ucx, w->pt2pt = pt2pt, w->rdma = rdma;
    w->part_bytes = rdma ? rma_tcp_get_bytes() : 0;
    w->landing_bytes = w->part_bytes ? w->part_bytes : RMA_LANDING_BYTES;
    w->flush_as_one = pt2pt && rma_quirks.pt2pt_flush;
    w->by_sight = ucx && rma_quirks.ucx_requests;
    w->one_thread = ucx && rma_quirks.ucx_threads;
    relink(NULL, w);
    *out = w;
    return RMA_OK;
}

rma_result rma_expose(MPI_Comm comm, int size, void *memory, uint64_t bytes, rma_window **out) {
    ENTER();
    rma_pause_progress(entry_, true);
    rma_result result = expose(comm, size, memory, bytes, out);
    if (!result.code && (*out)->one_thread) rma_confine();
    rma_pause_progress(entry_, false);
    return result;
}

static rma_result free_window(rma_window *w) {
    relink(w, w->next);
    TRY(MPI_Win_unlock_all, w->handle);
    rma_free_landings(w);
    TRY(MPI_Win_free, &w->handle);
    return RMA_OK;
}

rma_result rma_window_free(rma_window *w) {
    ENTER();
    rma_result result = free_window(w);
    if (!result.code) free(w);
    return result;
}

void rma_free_all_windows(void) {
    while (windows) free_window(windows);
}

rma_result rma_sync(rma_window *w) {
    ENTER();
    for (int rank = 0; rank < w->size; rank++) {
        if (w->unflushed[rank]) TRY(MPI_Win_flush, rank, w->handle);
        w->unflushed[rank] = false;
    }
    TRY(MPI_Win_sync, w->handle);
    return RMA_OK;
}

// Flushes each target once. Unlike a flush of all, that is sound over UCX, and
// waits for no other rank's get that was given up.
static int flush(rma_window *w, const rma_access *accesses, size_t count, bool remotely) {
    if (!rma_quirks.flush_all || (w->flush_as_one && !remotely))
        return (remotely ? MPI_Win_flush_all : MPI_Win_flush_local_all)(w->handle);
    int first_error = MPI_SUCCESS;
    for (size_t i = 0; i < count; i++) w->to_flush[accesses[i].rank] = true;
    for (size_t i = 0; i < count; i++) {
        int rank = accesses[i].rank;
        if (!w->to_flush[rank]) continue;
        w->to_flush[rank] = false;
        int code = (remotely ? MPI_Win_flush : MPI_Win_flush_local)(rank, w->handle);
        if (first_error == MPI_SUCCESS) first_error = code;
    }
    return first_error;
}

rma_result rma_get(rma_window *w, const rma_access *accesses, size_t count) {
    ENTER();
    rma_result result = RMA_OK;
    for (const rma_access *a = accesses; a < accesses + count && !result.code; a++) {
        int code = MPI_Get((void *)a->address, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle);
        result = (rma_result){code, a->rank, "MPI_Get"};
        w->get_calls++, w->get_bytes += a->bytes;
    }
    // Even after an error, nothing may be in flight when the caller has its buffer back.
    int code = flush(w, accesses, count, false);
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Win_flush_local") : result;
}

// For gets that are complete when they return. Their requests say so without a
// flush, which turns MPI's engine and gives the core away on a crowded node.
// The pointers come as integers, which spares Go's checks of them.
//
// With may_defer, large gets of osc rdma go without requests until rma_settle.
// There an immediate get is one system call or memcpy, and cannot be late. It halves
// the calls that a tracer has to trap. After a get was given up, a flush could hang.
rma_result rma_get_immediate(uintptr_t window, uintptr_t list, size_t count, bool may_defer) {
    enum { DEFER_BYTES = 128 << 10 };
    ENTER();
    rma_window *w = (rma_window *)window;
    const rma_access *accesses = (const rma_access *)list;
    for (const rma_access *a = accesses; a < accesses + count; a++) {
        MPI_Request request;
        w->get_calls++, w->get_bytes += a->bytes;
        if (may_defer && w->rdma && !w->gave_up && a->bytes >= DEFER_BYTES) {
            int code = MPI_Get((void *)a->address, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle);
            if (code != MPI_SUCCESS) return (rma_result){code, a->rank, "MPI_Get"};
            w->unsettled = true;
            continue;
        }
        int code = MPI_Rget((void *)a->address, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle, &request);
        if (code == MPI_SUCCESS) code = MPI_Wait(&request, MPI_STATUS_IGNORE);
        if (code != MPI_SUCCESS) return (rma_result){code, a->rank, "MPI_Rget"};
    }
    return RMA_OK;
}

rma_result rma_settle(rma_window *w) {
    ENTER();
    w->unsettled = false;
    if (!w->gave_up) TRY(MPI_Win_flush_local_all, w->handle);
    return RMA_OK;
}

rma_result rma_put(rma_window *w, const rma_access *accesses, size_t count, bool staged) {
    ENTER();
    void *copy = staged ? malloc(RMA_LANDING_BYTES) : NULL;
    if (staged && !copy) return RMA_FAIL(RMA_NO_MEMORY, "malloc");
    rma_result result = RMA_OK;
    for (const rma_access *a = accesses; a < accesses + count && !result.code; a++) {
        const void *data = staged ? memcpy(copy, (void *)a->address, a->bytes) : (void *)a->address;
        int code = MPI_Put(data, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle);
        if (staged && code == MPI_SUCCESS) code = MPI_Win_flush_local(a->rank, w->handle);
        result = (rma_result){code, a->rank, "MPI_Put"};
    }
    int code = flush(w, accesses, count, true);
    free(copy);
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Win_flush") : result;
}

// Leaves the flush to rma_sync, for the same reason as rma_get_immediate.
rma_result rma_put_immediate(rma_window *w, const rma_access *accesses, size_t count) {
    ENTER();
    for (const rma_access *a = accesses; a < accesses + count; a++) {
        MPI_Request request;
        w->unflushed[a->rank] = true;
        int code = MPI_Rput((void *)a->address, a->bytes, MPI_BYTE, a->rank, a->offset, a->bytes, MPI_BYTE, w->handle, &request);
        if (code == MPI_SUCCESS) code = MPI_Wait(&request, MPI_STATUS_IGNORE);
        if (code != MPI_SUCCESS) return (rma_result){code, a->rank, "MPI_Rput"};
    }
    return RMA_OK;
}

// A get is immediate if its last byte is there when MPI_Get returns. Two fill
// values make sure that the byte did not just happen to match.
rma_result rma_gets_are_immediate(rma_window *w, int rank, int bytes, bool *immediate) {
    ENTER();
    volatile unsigned char *landing = malloc(bytes);
    if (!landing) return RMA_FAIL(RMA_NO_MEMORY, "malloc");
    *immediate = true;
    for (int fill = 1; fill <= 3 && *immediate; fill++) {
        landing[bytes - 1] = fill;
        TRY(MPI_Get, (void *)landing, bytes, MPI_BYTE, rank, 0, bytes, MPI_BYTE, w->handle);
        unsigned char early = landing[bytes - 1];
        w->get_calls++, w->get_bytes += bytes;
        TRY(MPI_Win_flush_local, rank, w->handle);
        *immediate = early == landing[bytes - 1];
    }
    free((void *)landing);
    return RMA_OK;
}
