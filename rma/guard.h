// A SIGSEGV handler for two crashes of Open MPI.
#ifndef RMA_GUARD_H
#define RMA_GUARD_H

#pragma GCC visibility push(hidden)

void rma_guard(void);

#pragma GCC visibility pop
#endif
