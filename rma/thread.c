#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

#include "thread.h"
#include "quirks.h"

enum { UNLOCKED, LOCKED };
enum { IDLE_SLEEP_NS = 200 * 1000, BUSY_NS = 20 * 1000 };

static atomic_bool running, any_thread, progressing, confined;
static atomic_int waiting; // callers queued for the turn, which the progress thread yields to
static pthread_t owner, progress_thread;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
static MPI_Comm progress_comm;
static bool (*background_work)(void);

static int64_t read_ns(clockid_t clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec * 1000000000LL + t.tv_nsec;
}

int64_t rma_now_ns(void) { return read_ns(CLOCK_MONOTONIC); }

void rma_admit(int level) {
    owner = pthread_self();
    any_thread = level == MPI_THREAD_MULTIPLE;
    running = true;
}

int rma_enter(void) {
    if (!running) return RMA_NOT_RUNNING;
    if (any_thread) return UNLOCKED;
    if (!pthread_equal(owner, pthread_self())) return RMA_WRONG_THREAD;
    if (!progressing) return UNLOCKED;
    waiting++;
    pthread_mutex_lock(&turn);
    waiting--;
    return LOCKED;
}

void rma_leave(const int *entry) {
    if (*entry == LOCKED) pthread_mutex_unlock(&turn);
}

rma_result rma_check(void) {
    ENTER();
    return RMA_OK;
}

// A probe takes no message, and turns MPI's engine. Open MPI's is of a
// communicator that no death can fail; MPICH would answer that one at once.
static int turn_engine(void) {
    int found;
    MPI_Comm comm = rma_quirks.self_probe ? MPI_COMM_WORLD : progress_comm;
    return MPI_Iprobe(MPI_ANY_SOURCE, rma_quirks.self_probe ? 32767 : 0, comm, &found, MPI_STATUS_IGNORE);
}

static rma_result need_progress_comm(void) {
    static pthread_mutex_t once = PTHREAD_MUTEX_INITIALIZER;
    static bool made;
    pthread_mutex_lock(&once);
    int code = made ? MPI_SUCCESS : MPI_Comm_dup(MPI_COMM_SELF, &progress_comm);
    made = code == MPI_SUCCESS;
    pthread_mutex_unlock(&once);
    return RMA_FAIL(code, "MPI_Comm_dup");
}

rma_result rma_turn_engine(void) {
    rma_result made = need_progress_comm();
    return made.code ? made : RMA_FAIL(turn_engine(), "MPI_Iprobe");
}

rma_result rma_progress(void) {
    ENTER();
    return rma_turn_engine();
}

static void *progress(void *unused) {
    while (progressing) {
        bool busy = false;
        if (!waiting && pthread_mutex_trylock(&turn) == 0) {
            if (!progressing) { // confined while it slept
                pthread_mutex_unlock(&turn);
                break;
            }
            // MPI does not say whether it served anyone, but the time it took does.
            int64_t before = read_ns(CLOCK_THREAD_CPUTIME_ID);
            busy = background_work();
            turn_engine();
            busy |= read_ns(CLOCK_THREAD_CPUTIME_ID) - before > BUSY_NS;
            pthread_mutex_unlock(&turn);
        }
        if (!busy) nanosleep(&(struct timespec){.tv_nsec = IDLE_SLEEP_NS}, NULL);
    }
    return unused;
}

rma_result rma_start_progress_thread(bool (*work)(void)) {
    ENTER();
    if (progressing || confined) return RMA_OK;
    rma_result made = need_progress_comm();
    if (made.code) return made;
    sigset_t all, before;
    sigfillset(&all);
    sigdelset(&all, SIGSEGV); // for guard.c
    pthread_sigmask(SIG_SETMASK, &all, &before);
    background_work = work;
    progressing = true;
    if (pthread_create(&progress_thread, NULL, progress, NULL) != 0) progressing = false;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return progressing ? RMA_OK : RMA_FAIL(RMA_NO_MEMORY, "pthread_create");
}

bool rma_progress_thread_runs(void) { return progressing; }

// Keeps the progress thread out of MPI for a caller that ENTER gave no turn.
void rma_pause_progress(int entry, bool pause) {
    if (entry == UNLOCKED) (pause ? pthread_mutex_lock : pthread_mutex_unlock)(&turn);
}

// Leaves MPI to the calling thread alone, for good. The progress thread is paused.
void rma_confine(void) {
    owner = pthread_self();
    any_thread = false;
    confined = true;
    if (atomic_exchange(&progressing, false)) pthread_detach(progress_thread);
}

void rma_dismiss(void) {
    running = false;
    if (atomic_exchange(&progressing, false)) pthread_join(progress_thread, NULL);
}

// The rank that is waited for may share this one's core. Open MPI gives way by itself
// where there are more ranks than cores, and the MPICH family only spins.
void rma_give_way(void) {
#ifndef OPEN_MPI
    sched_yield();
#endif
}
