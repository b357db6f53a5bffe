// Starting and ending MPI.
#ifndef RMA_LIBRARY_H
#define RMA_LIBRARY_H

#include "result.h"

#pragma GCC visibility push(hidden)

typedef struct {
    int level, world_size;
    bool started, ulfm;
    char host[MPI_MAX_PROCESSOR_NAME];
} rma_library;

enum { RMA_OTHER_HEADER, RMA_OPEN_MPI_HEADER, RMA_MPICH_HEADER };
int rma_header(void);

rma_result rma_start(int level, bool owns_signals, rma_library *library);
rma_result rma_finalize(void);
rma_result rma_linger(const MPI_Comm *comms, int count, int64_t limit_ns);
void rma_abort(int status);
int rma_describe(int code, char *text);

#pragma GCC visibility pop
#endif
