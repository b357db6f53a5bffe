// Which threads may call MPI, and the thread that calls it in the background.
#ifndef RMA_THREAD_H
#define RMA_THREAD_H

#include "result.h"

#pragma GCC visibility push(hidden)

// ENTER admits the calling thread to MPI until the end of the scope.
#define ENTER()                                                    \
    __attribute__((cleanup(rma_leave))) int entry_ = rma_enter(); \
    if (entry_ < 0) return RMA_FAIL(entry_, NULL)

int rma_enter(void);
void rma_leave(const int *entry);
void rma_admit(int level);
void rma_dismiss(void);
void rma_confine(void);
void rma_pause_progress(int entry, bool pause);
rma_result rma_check(void);
rma_result rma_progress(void);
rma_result rma_turn_engine(void);
// The thread also calls work, which says whether it got anything done.
rma_result rma_start_progress_thread(bool (*work)(void));
bool rma_progress_thread_runs(void);
int64_t rma_now_ns(void);
// Is due after each look that found nothing done, in a wait for other ranks.
void rma_give_way(void);

#pragma GCC visibility pop
#endif
