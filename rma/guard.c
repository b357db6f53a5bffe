// Open MPI 5.0 emulates gets over TCP with answers that have no completion
// callback. When a connection fails, it calls that of every unsent fragment all
// the same. So a reader that dies in a load can take its holder with it.
//
// The guard makes that one call through a null pointer return, as the missing
// test would have. Every other fault goes to the handler that was there before.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

#include "guard.h"

// The callback's fourth argument: OPAL_ERR_UNREACH.
enum { UNREACHABLE = -12 };

static struct sigaction before;

static bool in_open_mpi(uintptr_t code) {
    Dl_info place;
    return dladdr((void *)code, &place) && place.dli_fname &&
           (strstr(place.dli_fname, "libopen-pal") || strstr(place.dli_fname, "mca_btl_tcp"));
}

static bool return_from_null_callback(mcontext_t *machine) {
#if defined(__x86_64__)
    greg_t *r = machine->gregs;
    if (r[REG_RIP] != 0 || (int)r[REG_RCX] != UNREACHABLE || !in_open_mpi(*(uintptr_t *)r[REG_RSP])) return false;
    r[REG_RIP] = *(greg_t *)r[REG_RSP];
    r[REG_RSP] += sizeof(greg_t);
    return true;
#elif defined(__aarch64__)
    enum { LINK_REGISTER = 30 };
    if (machine->pc != 0 || (int)machine->regs[3] != UNREACHABLE || !in_open_mpi(machine->regs[LINK_REGISTER])) return false;
    machine->pc = machine->regs[LINK_REGISTER];
    return true;
#else
    return false;
#endif
}

static void on_fault(int number, siginfo_t *info, void *context) {
    if (return_from_null_callback(&((ucontext_t *)context)->uc_mcontext)) return;
    bool sent = info->si_code <= 0;
    if (before.sa_handler == SIG_IGN && sent) return;
    if (before.sa_handler == SIG_DFL || before.sa_handler == SIG_IGN || before.sa_flags & SA_RESETHAND) {
        // Only the kernel can do these. A fault happens again once this returns.
        sigaction(number, &before, NULL);
        if (sent) raise(number);
    } else if (before.sa_flags & SA_SIGINFO) {
        before.sa_sigaction(number, info, context);
    } else {
        before.sa_handler(number);
    }
}

// The guard keeps the stack and the mask of the handler before it.
void rma_guard(void) {
    sigaction(SIGSEGV, NULL, &before);
    struct sigaction guard = before;
    guard.sa_sigaction = on_fault;
    guard.sa_flags = (before.sa_flags | SA_SIGINFO) & ~SA_RESETHAND;
    sigaction(SIGSEGV, &guard, NULL);
}
