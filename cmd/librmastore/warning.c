// The scheduler's warning: signals that the program has left alone set a flag.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>

#include "internal.h"

static atomic_bool warned;

void rmastore_warn(void) { warned = true; }

bool warning_heard(void) { return warned; }

void warning_forget(void) { warned = false; }

static void on_signal(int number) {
    (void)number;
    warned = true;
}

// MPICH's family catches SIGUSR1, by which Hydra tells of a death that ends the job anyway.
static bool belongs_to_mpi(void (*handler)(int)) {
    Dl_info its, mpis;
    return dladdr((void *)handler, &its) && dladdr((void *)PMPI_Init, &mpis) && its.dli_fbase == mpis.dli_fbase;
}

static void take(int number) {
    struct sigaction now;
    if (sigaction(number, NULL, &now) != 0) return;
    // Under Hydra, ranks start with SIGUSR1 ignored.
    bool unused = now.sa_handler == SIG_DFL || (number == SIGUSR1 && (now.sa_handler == SIG_IGN || belongs_to_mpi(now.sa_handler)));
    if (unused) sigaction(number, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_ONSTACK}, NULL);
}

void warning_listen(void) {
    take(SIGUSR1);
    take(SIGUSR2);
    take(SIGTERM);
}

// The other two stay caught, so that a late warning does not kill a job that is writing its results.
void warning_release(void) {
    struct sigaction now;
    if (sigaction(SIGTERM, NULL, &now) == 0 && now.sa_handler == on_signal) signal(SIGTERM, SIG_DFL);
}
