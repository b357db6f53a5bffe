// The host program's communicators that are revoked together with one of ours.
#ifndef RMA_TIED_H
#define RMA_TIED_H

#include "result.h"

#pragma GCC visibility push(hidden)

rma_result rma_add_tie(MPI_Comm ours, MPI_Comm theirs);
// Forgets what is tied to ours, having revoked it if asked to.
void rma_end_ties(MPI_Comm ours, bool revoke);

#pragma GCC visibility pop
#endif
