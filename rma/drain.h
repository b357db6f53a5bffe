#ifndef RMA_DRAIN_H
#define RMA_DRAIN_H

#pragma GCC visibility push(hidden)

// Makes Open MPI's blocking collectives finish with their buffers before they
// return an error. It does nothing if the library is not laid out as expected.
void rma_drain_failed_collectives(void);

#pragma GCC visibility pop
#endif
