// Gets that can be given up.
#ifndef RMA_WATCHED_H
#define RMA_WATCHED_H

#include "access.h"

#pragma GCC visibility push(hidden)

rma_result rma_get_watched(rma_window *w, const rma_access *accesses, size_t count, int lend_bytes, int64_t budget_ns);
void rma_give_up(rma_window *w);
void rma_free_landings(rma_window *w);

#pragma GCC visibility pop
#endif
