// Communicators, and what ULFM knows about them.
#ifndef RMA_COMM_H
#define RMA_COMM_H

#include "result.h"

#pragma GCC visibility push(hidden)

typedef struct {
    MPI_Comm handle;
    int rank, size, fortran;
    // Only rma_world and rma_attach set these.
    int world_rank;
    bool whole_world; // it is a copy of MPI_COMM_WORLD
} rma_comm;

extern bool rma_whole_job_attached; // every rank of MPI_COMM_WORLD uses this package

rma_result rma_world(rma_comm *out);
rma_result rma_attach(int fortran, rma_comm *out);
rma_result rma_dup(MPI_Comm comm, rma_comm *out);
rma_result rma_subset(MPI_Comm comm, const int *ranks, int count, int tag, rma_comm *out);
rma_result rma_split(MPI_Comm comm, int color, int key, rma_comm *out);
rma_result rma_shrink(MPI_Comm comm, rma_comm *out);
rma_result rma_comm_free(MPI_Comm comm);
rma_result rma_same_process(MPI_Comm a, int rank_in_a, MPI_Comm b, int rank_in_b, bool *same);
rma_result rma_tie(MPI_Comm comm, int fortran);
rma_result rma_revoke(MPI_Comm comm);
rma_result rma_revoked(MPI_Comm comm, int *revoked);
rma_result rma_failed(MPI_Comm comm, bool *dead, int *heard);

#pragma GCC visibility pop
#endif
