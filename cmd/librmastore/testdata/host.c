// The library leaves its host's signals, limits and MPI state as they were.
#include "check.h"

#include <sys/resource.h>
#include <sys/time.h>

typedef struct {
    struct sigaction handlers[NSIG];
    sigset_t mask;
    stack_t stack;
    struct rlimit files;
} state;

static state at_start;
static volatile sig_atomic_t strays, alarms_in_go;
static char *stack_low, *stack_high;

static void look(state *s) {
    memset(s, 0, sizeof *s);
    for (int sig = 1; sig < NSIG; sig++) sigaction(sig, NULL, &s->handlers[sig]);
    pthread_sigmask(SIG_SETMASK, NULL, &s->mask);
    sigaltstack(NULL, &s->stack);
    getrlimit(RLIMIT_NOFILE, &s->files);
}

static void expect_state(const state *before) {
    enum { FLAGS = SA_ONSTACK | SA_RESTART | SA_SIGINFO | SA_NODEFER | SA_RESETHAND };
    state now;
    look(&now);
    for (int sig = 1; sig < NSIG; sig++) {
        CHECK(now.handlers[sig].sa_handler == before->handlers[sig].sa_handler);
        CHECK((now.handlers[sig].sa_flags & FLAGS) == (before->handlers[sig].sa_flags & FLAGS));
        CHECK(sigismember(&now.mask, sig) == sigismember(&before->mask, sig));
    }
    CHECK(now.stack.ss_flags == before->stack.ss_flags && now.stack.ss_sp == before->stack.ss_sp);
    CHECK(now.files.rlim_cur == before->files.rlim_cur);
}

static void count_stray(int sig) { strays += sig != 0; }

// This runs before the constructor of any shared library.
static void before_libraries(void) {
    signal(SIGPIPE, count_stray);
    signal(SIGURG, count_stray);
    signal(SIGUSR2, count_stray);
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max / 2;
    setrlimit(RLIMIT_NOFILE, &files);
    look(&at_start);
}
__attribute__((section(".preinit_array"), used)) static void (*early)(void) = before_libraries;

static void *first_call(void *own_stack) {
    static char memory[1 << 16];
    sigset_t everything;
    state before;
    sigfillset(&everything);
    pthread_sigmask(SIG_SETMASK, &everything, NULL);
    if (own_stack) sigaltstack(&(stack_t){.ss_sp = memory, .ss_size = sizeof memory}, NULL);
    look(&before);
    for (int call = 0; call < 2; call++) {
        rmastore_damaged();
        expect_state(&before);
    }
    return NULL;
}

// It has no SA_ONSTACK, and needs far more stack than a goroutine starts with.
static void hungry_handler(int sig) {
    volatile char scratch[256 << 10];
    for (size_t i = 0; i < sizeof scratch; i += 64) scratch[i] = sig;
    if (gettid() == getpid() && ((char *)scratch < stack_low || (char *)scratch > stack_high)) alarms_in_go++;
}

static void work_under_alarms(rmastore_t *store) {
    static size_t sizes[PER_RANK];
    pthread_attr_t attributes;
    size_t bytes;
    pthread_getattr_np(pthread_self(), &attributes);
    pthread_attr_getstack(&attributes, (void **)&stack_low, &bytes);
    stack_high = stack_low + bytes;

    setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL);
    // Asking for sizes allocates, so the collector runs many times.
    for (int round = 0; round < 2000 || alarms_in_go < 50; round++) {
        OK(rmastore_sizes(store, RMASTORE_NEWEST, RANGE(0, PER_RANK), 1, sizes, PER_RANK));
        CHECK(sizes[round % PER_RANK] == 8);
        if (round % 100 == 0) expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 1);
    }
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

int main(void) {
    rmastore_damaged(); // which waits until the runtime has started
    expect_state(&at_start);
    on_another_thread(first_call, NULL);
    on_another_thread(first_call, "with its own stack");

    sigset_t awaited;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &awaited, NULL);
    signal(SIGALRM, hungry_handler);
    start_mpi(MPI_THREAD_SINGLE);
    state with_mpi;
    look(&with_mpi);

    rmastore_t *store;
    MPI_Comm comm;
    MPI_Errhandler handler;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, &comm));
    MPI_Comm_get_errhandler(comm, &handler);
    CHECK(handler == MPI_ERRORS_RETURN);
    OK(submit(store, 1));
    work_under_alarms(store);
    OK(rmastore_close(store));
    if (rmastore_detects_deaths() && !getenv("RMASTORE_SKIP_WORKAROUNDS")) { // the guard against a crash of Open MPI
        struct sigaction before = with_mpi.handlers[SIGSEGV];
        sigaction(SIGSEGV, NULL, &with_mpi.handlers[SIGSEGV]);
        CHECK(with_mpi.handlers[SIGSEGV].sa_handler != before.sa_handler);
    }
    expect_state(&with_mpi);
    CHECK(strays == 0);

    // A thread of the runtime's that accepted this would end the process.
    kill(getpid(), SIGUSR1);
    usleep(50000);
    CHECK(sigtimedwait(&awaited, NULL, &(struct timespec){0}) == SIGUSR1);

    int finalized, level;
    MPI_Finalized(&finalized);
    MPI_Query_thread(&level);
    CHECK(!finalized && level == MPI_THREAD_SINGLE);
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    CHECK(handler == MPI_ERRORS_ARE_FATAL);
    MPI_Comm_get_errhandler(MPI_COMM_SELF, &handler);
    CHECK(handler == MPI_ERRORS_ARE_FATAL);
    return MPI_Finalize();
}
