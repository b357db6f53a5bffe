// Communicators, and what ULFM knows about them.
#ifndef RMA_COMM_H
#define RMA_COMM_H

#include "result.h"

#pragma GCC visibility push(hidden)

typedef struct {
    MPI_Comm handle;
    int rank, size, fortran;
} rma_comm;

extern bool rma_whole_job_attached; // every rank of MPI_COMM_WORLD uses this package

rma_result rma_world(rma_comm *out);
rma_result rma_attach(int fortran, rma_comm *out);
rma_result rma_dup(MPI_Comm comm, rma_comm *out);
rma_result rma_subset(MPI_Comm comm, const int *ranks, int count, int tag, rma_comm *out);
rma_result rma_split(MPI_Comm comm, int color, int key, rma_comm *out);
rma_result rma_shrink(MPI_Comm comm, rma_comm *out);
rma_result rma_comm_free(MPI_Comm comm);
rma_result rma_members(MPI_Comm comm, int size, int *world_ranks);
rma_result rma_tie(MPI_Comm comm, int fortran);
rma_result rma_revoke(MPI_Comm comm);
rma_result rma_revoked(MPI_Comm comm, int *revoked);
rma_result rma_failed(MPI_Comm comm, bool *dead, int *count);

#pragma GCC visibility pop
#endif
