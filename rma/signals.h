// What is done to the signal handlers of the process.
#ifndef RMA_SIGNALS_H
#define RMA_SIGNALS_H

#include <signal.h>

#pragma GCC visibility push(hidden)

// Remembers the handlers, for the next two to put back.
void rma_note_handlers(void);
void rma_restore_handlers(void);
void rma_restore_usr1(void);

// Blocks Go's preemption and profiling signals, which could interrupt an
// adapter's registration of memory. It returns the mask to restore.
sigset_t rma_block_preemption(void);

void rma_tolerate_sigpipe(void);

#pragma GCC visibility pop
#endif
