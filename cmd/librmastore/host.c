// Undoes what the Go runtime does to a process that loads it as a library.
//
// Left alone, it takes over SIGSEGV, SIGBUS, SIGFPE, SIGPIPE and SIGURG, adds
// SA_ONSTACK to all other handlers, starts threads that accept the signals a
// host blocks in order to wait for them, and raises the limit on open files.
// On each thread that calls it, it sets an alternate stack and unblocks signals.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>

#include "_cgo_export.h"

static struct sigaction handlers[NSIG];
static sigset_t loader_mask;
static struct rlimit file_limit;
static bool forked;

static void note_fork(void) { forked = true; }

bool host_forked(void) { return forked; }

// The priority puts this before the Go runtime's constructor. The runtime's
// threads all inherit the mask that it finds.
__attribute__((constructor(101))) static void before_runtime(void) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &loader_mask);
    for (int sig = 1; sig < NSIG; sig++) sigaction(sig, NULL, &handlers[sig]);
    getrlimit(RLIMIT_NOFILE, &file_limit);
    pthread_atfork(NULL, NULL, note_fork);
}

// This comes after it, because the Go linker puts its own object first. The
// runtime can do without its handlers: it is built not to preempt with signals,
// and a memory fault is then the host's to report, as in any C library.
__attribute__((constructor)) static void after_runtime(void) {
    for (int sig = 1; sig < NSIG; sig++) {
        struct sigaction now;
        // Setting an unchanged one again would discard it if it is pending and ignored.
        if (sigaction(sig, NULL, &now) == 0 &&
            (now.sa_handler != handlers[sig].sa_handler || now.sa_flags != handlers[sig].sa_flags))
            sigaction(sig, &handlers[sig], NULL);
    }
    pthread_sigmask(SIG_SETMASK, &loader_mask, NULL);
}

// Go's packages start on a thread of their own, while the host's main runs.
void host_restore_file_limit(void) {
    struct rlimit now;
    if (getrlimit(RLIMIT_NOFILE, &now) == 0 && now.rlim_max == file_limit.rlim_max && now.rlim_cur == now.rlim_max - 1)
        setrlimit(RLIMIT_NOFILE, &file_limit);
}

// The runtime prepares a thread once, on its first call into Go.
void host_admit_thread(void) {
    static _Thread_local bool admitted;
    if (admitted) return;
    sigset_t all, mask;
    stack_t stack;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &mask); // no handler may run until the stack has grown
    sigaltstack(NULL, &stack);
    goGrowStack();
    sigaltstack(&stack, NULL);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    admitted = true;
}
