#define _GNU_SOURCE
#include "bare.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define TRY(call)                             \
    do {                                      \
        int code = (call);                    \
        if (code != MPI_SUCCESS) return code; \
    } while (0)

enum { HUGE_PAGE_BYTES = 2 << 20 };

int bare_barrier(int comm) { return MPI_Barrier(MPI_Comm_f2c(comm)); }

int bare_maximum(int comm, double *value) {
    return MPI_Allreduce(MPI_IN_PLACE, value, 1, MPI_DOUBLE, MPI_MAX, MPI_Comm_f2c(comm));
}

// Huge pages, faulted in by one call, are the fastest memory that a window can have.
static void make_resident(void *memory, size_t bytes) {
#if defined(MADV_HUGEPAGE) && defined(MADV_POPULATE_WRITE)
    madvise(memory, bytes, MADV_HUGEPAGE);
    if (madvise(memory, bytes, MADV_POPULATE_WRITE) == 0) return;
#endif
    memset(memory, 0, bytes);
}

int bare_open(int comm, size_t bytes, bare_window *w) {
    w->comm = MPI_Comm_f2c(comm);
    // The others are about to enter a collective, and nothing could call them back.
    if (posix_memalign(&w->memory, HUGE_PAGE_BYTES, bytes) != 0) MPI_Abort(w->comm, 1);
    make_resident(w->memory, bytes);
    TRY(MPI_Win_create(w->memory, bytes, 1, MPI_INFO_NULL, w->comm, &w->win));
    TRY(MPI_Win_set_errhandler(w->win, MPI_ERRORS_RETURN));
    return MPI_Win_lock_all(MPI_MODE_NOCHECK, w->win);
}

int bare_put(const bare_window *w, const char *from, const bare_transfer *list, size_t count) {
    for (const bare_transfer *t = list; t < list + count; t++)
        TRY(MPI_Put(from + t->local, t->bytes, MPI_BYTE, t->rank, t->remote, t->bytes, MPI_BYTE, w->win));
    TRY(MPI_Win_flush_all(w->win));
    return MPI_Barrier(w->comm);
}

int bare_get(const bare_window *w, char *to, const bare_transfer *list, size_t count, int times) {
    while (times-- > 0) {
        for (const bare_transfer *t = list; t < list + count; t++)
            TRY(MPI_Get(to + t->local, t->bytes, MPI_BYTE, t->rank, t->remote, t->bytes, MPI_BYTE, w->win));
        TRY(MPI_Win_flush_all(w->win));
    }
    return MPI_SUCCESS;
}

int bare_close(bare_window *w) {
    TRY(MPI_Win_unlock_all(w->win));
    TRY(MPI_Win_free(&w->win));
    free(w->memory);
    return MPI_SUCCESS;
}

int bare_swap(int handle, const char *from, const bare_transfer *sends, char *to, const bare_transfer *receives, int count) {
    enum { ROUND = 256 };
    MPI_Comm comm = MPI_Comm_f2c(handle);
    MPI_Request requests[2 * ROUND];
    MPI_Status statuses[2 * ROUND];
    for (int first = 0; first < count; first += ROUND) {
        int n = count - first < ROUND ? count - first : ROUND;
        const bare_transfer *r = receives + first, *s = sends + first;
        for (int i = 0; i < n; i++) TRY(MPI_Irecv(to + r[i].local, r[i].bytes, MPI_BYTE, r[i].rank, 0, comm, &requests[i]));
        for (int i = 0; i < n; i++) TRY(MPI_Isend(from + s[i].local, s[i].bytes, MPI_BYTE, s[i].rank, 0, comm, &requests[n + i]));
        TRY(MPI_Waitall(2 * n, requests, statuses));
    }
    return MPI_SUCCESS;
}

int bare_file(int handle, const char *path, bool write, char *buffer, const bare_transfer *list, int count) {
    MPI_Comm comm = MPI_Comm_f2c(handle);
    int rounds, result = MPI_SUCCESS;
    TRY(MPI_Allreduce(&count, &rounds, 1, MPI_INT, MPI_MAX, comm));
    MPI_File file;
    TRY(MPI_File_open(comm, path, write ? MPI_MODE_CREATE | MPI_MODE_WRONLY : MPI_MODE_RDONLY, MPI_INFO_NULL, &file));
    // A rank that has failed, or has nothing more to move, still joins each round.
    for (int i = 0; i < rounds; i++) {
        bare_transfer t = i < count ? list[i] : (bare_transfer){0};
        int code = write ? MPI_File_write_at_all(file, t.remote, buffer + t.local, t.bytes, MPI_BYTE, MPI_STATUS_IGNORE)
                         : MPI_File_read_at_all(file, t.remote, buffer + t.local, t.bytes, MPI_BYTE, MPI_STATUS_IGNORE);
        if (result == MPI_SUCCESS) result = code;
    }
    TRY(MPI_File_close(&file));
    return result;
}
