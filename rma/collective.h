// Nonblocking collectives, which a context can stop waiting for.
#ifndef RMA_COLLECTIVE_H
#define RMA_COLLECTIVE_H

#include "result.h"

#pragma GCC visibility push(hidden)

enum { RMA_BARRIER, RMA_BROADCAST, RMA_ALLREDUCE, RMA_MERGE, RMA_AGREE };
enum { RMA_SUM, RMA_MIN, RMA_MAX };
enum { RMA_SIGNED, RMA_UNSIGNED, RMA_FLOAT };

// A collective works in place on its own copy of the data, so that one which
// is given up cannot touch the caller's memory.
typedef struct {
    MPI_Request request;
    const char *call;
    int kind, count, root, op, number, width;
    unsigned char *data; // for RMA_MERGE, count words of result and then as many of input
} rma_collective;

rma_collective *rma_collective_new(size_t bytes);
rma_result rma_collective_start(MPI_Comm comm, rma_collective *c);
rma_result rma_collective_wait(rma_collective *c, int64_t budget_ns);
bool rma_misorders_unsigned(void);

#pragma GCC visibility pop
#endif
