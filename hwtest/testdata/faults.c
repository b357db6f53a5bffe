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

int MPI_Get(void *to, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win) {
    return PMPI_Get(to, count, type, rank, skewed(offset, bytes), bytes, as, win);
}

int MPI_Rget(void *to, int count, MPI_Datatype type, int rank, MPI_Aint offset, int bytes, MPI_Datatype as, MPI_Win win,
             MPI_Request *request) {
    return PMPI_Rget(to, count, type, rank, skewed(offset, bytes), bytes, as, win, request);
}
