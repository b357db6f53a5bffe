// Preloaded into ranks, this makes MPI misbehave as FAULT says: "CALL:HOW:RANK",
// such as "MPI_Win_create:hang:1". A rank of -1 means all.
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int is(const char *call, const char *how) {
    const char *fault = getenv("FAULT"), *rank = getenv("OMPI_COMM_WORLD_RANK");
    char mine[64], all[64];
    snprintf(mine, sizeof mine, "%s:%s:%s", call, how, rank ? rank : getenv("PMI_RANK"));
    snprintf(all, sizeof all, "%s:%s:-1", call, how);
    return !strcmp(fault, mine) || !strcmp(fault, all);
}

// Returns whether the call is to fail, if it returns.
static int strike(const char *call) {
    while (is(call, "hang")) pause();
    if (is(call, "freeze")) raise(SIGSTOP);
    if (is(call, "exit")) _exit(9);
    return is(call, "fail");
}

int MPI_Init_thread(int *argc, char ***argv, int level, int *provided) {
    strike(__func__);
    return PMPI_Init_thread(argc, argv, is(__func__, "single") ? MPI_THREAD_SINGLE : level, provided);
}

int MPI_Win_create(void *base, MPI_Aint bytes, int unit, MPI_Info info, MPI_Comm comm, MPI_Win *win) {
    return strike(__func__) ? MPI_ERR_WIN : PMPI_Win_create(base, bytes, unit, info, comm, win);
}

int MPI_Win_free(MPI_Win *win) { return strike(__func__) ? MPI_ERR_WIN : PMPI_Win_free(win); }

// A transport that drops the low bits of an address, for one size only.
static MPI_Aint skewed(MPI_Aint offset, int bytes) { return bytes == 257 && is("MPI_Get", "skew") ? offset & ~7 : offset; }

// Transfers that MPI says are done, but makes only in a later MPI_Win_sync. Only
// batches have transfers of these sizes.
static struct held { void *data; int bytes, rank, put, syncs; MPI_Aint offset; } held[1024];
static int holding;

static int hold(const char *call, const void *data, int bytes, int rank, MPI_Aint offset) {
    int put = !strcmp(call, "MPI_Put"), late = is(call, "late"), lazy = is(call, "lazy");
    if (!(late || lazy) || bytes < 9000 || bytes > 12000 || holding == 1024) return 0;
    // A late put has read its buffer in time, and a lazy one has not.
    void *kept = put && late ? memcpy(malloc(bytes), data, bytes) : (void *)data;
    held[holding++] = (struct held){kept, bytes, rank, put, put && late ? 4 : 1, offset};
    return 1;
}

int MPI_Win_sync(MPI_Win win) {
    int left = 0;
    for (struct held *h = held; h < held + holding; h++) {
        if (--h->syncs > 0) {
            held[left++] = *h;
            continue;
        }
        if (h->put) PMPI_Put(h->data, h->bytes, MPI_BYTE, h->rank, h->offset, h->bytes, MPI_BYTE, win);
        else PMPI_Get(h->data, h->bytes, MPI_BYTE, h->rank, h->offset, h->bytes, MPI_BYTE, win);
        PMPI_Win_flush(h->rank, win);
    }
    holding = left;
    return PMPI_Win_sync(win);
}

int MPI_Put(const void *from, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win) {
    return hold(__func__, from, bytes, rank, offset) ? MPI_SUCCESS : PMPI_Put(from, count, type, rank, offset, bytes, as, win);
}

int MPI_Rput(const void *from, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win,
             MPI_Request *request) {
    *request = MPI_REQUEST_NULL;
    return hold("MPI_Put", from, bytes, rank, offset) ? MPI_SUCCESS : PMPI_Rput(from, count, type, rank, offset, bytes, as, win, request);
}

int MPI_Get(void *to, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win) {
    if (hold(__func__, to, bytes, rank, offset)) return MPI_SUCCESS;
    return PMPI_Get(to, count, type, rank, skewed(offset, bytes), bytes, as, win);
}

int MPI_Rget(void *to, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win,
             MPI_Request *request) {
    if (hold("MPI_Get", to, bytes, rank, offset)) return PMPI_Rget(to, 0, type, MPI_PROC_NULL, 0, 0, as, win, request);
    return PMPI_Rget(to, count, type, rank, skewed(offset, bytes), bytes, as, win, request);
}
