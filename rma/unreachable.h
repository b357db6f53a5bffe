#ifndef RMA_UNREACHABLE_H
#define RMA_UNREACHABLE_H

#pragma GCC visibility push(hidden)

// Keeps Open MPI from retrying the rest of a long message with a dead rank over
// TCP. It does nothing unless btl tcp is in use.
void rma_drop_unreachable(void);

#pragma GCC visibility pop
#endif
