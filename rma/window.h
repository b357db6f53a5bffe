// Windows, and the transfers that go straight to and from the caller's memory.
#ifndef RMA_WINDOW_H
#define RMA_WINDOW_H

#include "access.h"

#pragma GCC visibility push(hidden)

rma_result rma_expose(MPI_Comm comm, int size, void *memory, uint64_t bytes, rma_window **out);
rma_result rma_window_free(rma_window *w);
void rma_free_all_windows(void);
rma_result rma_get(rma_window *w, const rma_access *accesses, size_t count);
rma_result rma_get_immediate(uintptr_t window, uintptr_t list, size_t count, bool may_defer);
rma_result rma_settle(rma_window *w);
rma_result rma_put(rma_window *w, const rma_access *accesses, size_t count, bool staged);
rma_result rma_put_immediate(rma_window *w, const rma_access *accesses, size_t count);
rma_result rma_sync(rma_window *w);
rma_result rma_gets_are_immediate(rma_window *w, int rank, int bytes, bool *immediate);

#pragma GCC visibility pop
#endif
