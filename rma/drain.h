#ifndef RMA_DRAIN_H
#define RMA_DRAIN_H

#pragma GCC visibility push(hidden)

// Makes Open MPI finish with a buffer before it frees the request after an error.
// It does nothing if the library is not laid out as expected.
void rma_drain_failed_requests(void);

#pragma GCC visibility pop
#endif
