// First contact with a rank, in a form that can be left waiting.
#ifndef RMA_CONTACT_H
#define RMA_CONTACT_H

#include "access.h"

#pragma GCC visibility push(hidden)

typedef struct rma_contact rma_contact;

// Returns NULL if this MPI cannot leave a contact waiting, or there is no memory.
rma_contact *rma_contact_new(void);
void rma_contact_free(rma_contact *c);
// Forgets the last contact, which must not be obstructing.
void rma_contact_begin(rma_contact *c, rma_window *w, int rank);
rma_result rma_contact_advance(rma_contact *c, int64_t budget_ns);
// Reports whether an unfinished contact is where other accesses would have to wait for it.
bool rma_contact_obstructs(const rma_contact *c);

#pragma GCC visibility pop
#endif
