// Watched gets without requests.
#ifndef RMA_SIGHT_H
#define RMA_SIGHT_H

#include "access.h"

#pragma GCC visibility push(hidden)

int rma_start_by_sight(rma_window *w, rma_landing *l);
int rma_test_by_sight(rma_window *w, rma_landing *l, int *done);

#pragma GCC visibility pop
#endif
