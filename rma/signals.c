#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <unistd.h>

#include "signals.h"

static const int kept[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGHUP, SIGINT, SIGTERM, SIGUSR2};
enum { KEPT = sizeof kept / sizeof *kept };
static struct sigaction noted[KEPT], noted_usr1;

void rma_note_handlers(void) {
    for (int i = 0; i < KEPT; i++) sigaction(kept[i], NULL, &noted[i]);
    sigaction(SIGUSR1, NULL, &noted_usr1);
}

void rma_restore_handlers(void) {
    for (int i = 0; i < KEPT; i++) sigaction(kept[i], &noted[i], NULL);
}

// A handler that a Go program can live with has SA_ONSTACK, and is left alone.
// If the program ignores the signal, MPI's handler calls no other, but still
// needs a stack to run on.
void rma_restore_usr1(void) {
    struct sigaction now;
    sigaction(SIGUSR1, NULL, &now);
    if (now.sa_handler == SIG_DFL || now.sa_handler == SIG_IGN || now.sa_flags & SA_ONSTACK) return;
    now.sa_flags |= SA_ONSTACK;
    sigaction(SIGUSR1, noted_usr1.sa_flags & SA_ONSTACK ? &noted_usr1 : &now, NULL);
}

sigset_t rma_block_preemption(void) {
    sigset_t preemption, mask;
    sigemptyset(&preemption);
    sigaddset(&preemption, SIGURG);
    sigaddset(&preemption, SIGPROF);
    pthread_sigmask(SIG_BLOCK, &preemption, &mask);
    return mask;
}

static bool output_is_broken(void) {
    struct pollfd outputs[] = {{.fd = STDOUT_FILENO}, {.fd = STDERR_FILENO}};
    return poll(outputs, 2, 0) > 0 && (outputs[0].revents | outputs[1].revents) & (POLLERR | POLLHUP);
}

// The kernel sends a write's SIGPIPE in the writer's own name.
static void on_sigpipe(int number, siginfo_t *info, void *context) {
    int error = errno;
    if (info->si_code != SI_USER || info->si_pid != getpid() || output_is_broken()) {
        signal(number, SIG_DFL);
        raise(number);
    }
    errno = error;
}

// Makes a write to a dead rank's socket fail instead of ending the process. The
// signal still ends one whose standard output or error has lost its reader.
// Unlike SIG_IGN, a handler is not passed on to the programs that this one runs.
void rma_tolerate_sigpipe(void) {
    struct sigaction now;
    if (sigaction(SIGPIPE, NULL, &now) != 0 || now.sa_handler != SIG_DFL) return;
    sigaction(SIGPIPE, &(struct sigaction){.sa_sigaction = on_sigpipe, .sa_flags = SA_SIGINFO | SA_RESTART | SA_ONSTACK}, NULL);
}
