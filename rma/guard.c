// The guard steps over two null pointers in Open MPI, as the missing tests would
// have. Every other fault goes to the handler that was there before.
//
// tcp-crash: gets over TCP are emulated with answers that have no completion
// callback. When a connection fails, that of every unsent fragment is called all
// the same. So a reader that dies in a load can take its holder with it.
//
// revoke-crash: news of a death goes to the collectives of every communicator,
// also of one that is still being made and has no table of them yet.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

#include "guard.h"
#include "quirks.h"

static struct sigaction before;

static bool in_open_mpi(uintptr_t code) {
    Dl_info place;
    return dladdr((void *)code, &place) && place.dli_fname &&
           (strstr(place.dli_fname, "libopen-pal") || strstr(place.dli_fname, "mca_btl_tcp"));
}

// The callback is known by its fourth argument.
static bool return_from_null_callback(mcontext_t *machine) {
#if defined(__x86_64__)
    greg_t *r = machine->gregs;
    if (r[REG_RIP] != 0 || (int)r[REG_RCX] != RMA_OPAL_UNREACHABLE || !in_open_mpi(*(uintptr_t *)r[REG_RSP])) return false;
    r[REG_RIP] = *(greg_t *)r[REG_RSP];
    r[REG_RSP] += sizeof(greg_t);
    return true;
#elif defined(__aarch64__)
    enum { LINK_REGISTER = 30 };
    if (machine->pc != 0 || (int)machine->regs[3] != RMA_OPAL_UNREACHABLE || !in_open_mpi(machine->regs[LINK_REGISTER])) return false;
    machine->pc = machine->regs[LINK_REGISTER];
    return true;
#else
    return false;
#endif
}

// The code of ompi_comm_revoke_local.
static struct {
    uintptr_t start, bytes;
} revoking;

static void find_revoking(void) {
    Dl_info place;
    void *start = dlsym(RTLD_DEFAULT, "ompi_comm_revoke_local"), *symbol = NULL;
    if (!start || !dladdr1(start, &place, &symbol, RTLD_DL_SYMENT) || !symbol) return;
    revoking.start = (uintptr_t)start;
    revoking.bytes = ((ElfW(Sym) *)symbol)->st_size;
}

static int do_nothing(void) { return 0; }

// The faulting instruction calls an entry of the missing table, or loads one to
// call it next. Only that table has entries this far from its start.
static bool pass_missing_table(mcontext_t *machine, uintptr_t address) {
    if (address < 1024 || address >= 2048) return false;
#if defined(__x86_64__)
    static const int numbered[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
                                   REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};
    greg_t *r = machine->gregs;
    if (r[REG_RIP] - revoking.start >= revoking.bytes) return false;
    const uint8_t *code = (const uint8_t *)r[REG_RIP];
    uint8_t prefix = (code[0] & 0xf0) == 0x40 ? *code++ : 0, operand = code[1] >> 3 & 7;
    bool calls = code[0] == 0xff && operand == 2, loads = code[0] == 0x8b && prefix & 8;
    bool plain_offset = code[1] >> 6 == 2 && (code[1] & 7) != 4; // a register plus four bytes
    if (!plain_offset || !(calls || loads)) return false;
    if (loads) r[numbered[operand + (prefix & 4) * 2]] = (greg_t)do_nothing;
    r[REG_RIP] = (greg_t)(code + 6);
    return true;
#elif defined(__aarch64__)
    if (machine->pc - revoking.start >= revoking.bytes) return false;
    uint32_t code = *(const uint32_t *)machine->pc;
    if (code >> 22 != 0x3e5 || (code & 31) == 31) return false; // ldr x, [x, #offset]
    machine->regs[code & 31] = (uintptr_t)do_nothing;
    machine->pc += sizeof code;
    return true;
#else
    return false;
#endif
}

static void on_fault(int number, siginfo_t *info, void *context) {
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    if (rma_quirks.tcp_crash && return_from_null_callback(machine)) return;
    if (info->si_code > 0 && pass_missing_table(machine, (uintptr_t)info->si_addr)) return;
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
    if (rma_quirks.revoke_crash) find_revoking();
    sigaction(SIGSEGV, NULL, &before);
    struct sigaction guard = before;
    guard.sa_sigaction = on_fault;
    guard.sa_flags = (before.sa_flags | SA_SIGINFO) & ~SA_RESETHAND;
    sigaction(SIGSEGV, &guard, NULL);
}
