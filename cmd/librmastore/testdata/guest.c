// Signals and forks, in a host that set no handler or its own.
// Usage: guest default|plain|siginfo|once FAULTY_LIBRARY
#include "check.h"

#include <dlfcn.h>
#include <errno.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

enum { HANDLED = 42 };

static rmastore_t *store;
static void (*call_null)(int);

// Returns the exit status of a child that runs body, or minus its fatal signal.
static int in_child(void (*body)(void)) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        alarm(30);
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        body();
        _exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static void call_the_library(void) {
    rmastore_t *other;
    FAILS(rmastore_load(store, RMASTORE_NEWEST, RANGE(0, 1), 1, all, sizeof all), THREAD, "fork");
    FAILS(submit(store, 2), THREAD, "fork");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &other, NULL), THREAD, "fork");
    FAILS(rmastore_recover(store, NULL, 0, NULL), THREAD, "fork");
    FAILS(rmastore_progress(), THREAD, "fork");
    FAILS(rmastore_close(store), THREAD, "fork");
    FAILS(rmastore_finalize(), THREAD, "fork");
    CHECK(!rmastore_damaged() && !rmastore_detects_deaths() && *rmastore_library_version());
}

static void write_to_dead_peer(void) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && close(ends[0]) == 0);
    CHECK(write(ends[1], "x", 1) < 0 && errno == EPIPE);
}

static void print_to_nobody(void) {
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], STDOUT_FILENO) >= 0);
    CHECK(write(STDOUT_FILENO, "x", 1) < 0);
}

static void crash_as_mpi_does(void) { call_null(-12); }
static void crash_otherwise(void) { call_null(0); }
static void send_a_fault(void) { raise(SIGSEGV); }

static void plain(int sig) { _exit(sig == SIGSEGV ? HANDLED : 1); }
static void with_info(int sig, siginfo_t *info, void *context) { _exit(info->si_signo == sig && context ? HANDLED : 1); }

// As a reporter of crashes does, this counts on the second fault ending the process.
static void once(int sig) {
    static int calls;
    if (calls++) _exit(1);
    raise(sig);
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && (*(void **)&call_null = dlsym(dlopen(argv[2], RTLD_NOW), "call_null")));
    start_mpi(MPI_THREAD_SINGLE);
    struct sigaction mine = {.sa_handler = SIG_DFL};
    int fate = -SIGSEGV;
    if (strcmp(argv[1], "plain") == 0) mine.sa_handler = plain, fate = HANDLED;
    if (strcmp(argv[1], "siginfo") == 0) mine.sa_sigaction = with_info, mine.sa_flags = SA_SIGINFO, fate = HANDLED;
    if (strcmp(argv[1], "once") == 0) mine.sa_handler = once, mine.sa_flags = SA_RESETHAND;
    sigaction(SIGSEGV, &mine, NULL);
    signal(SIGPIPE, SIG_DFL);
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL));
    OK(submit(store, 1));

    CHECK(in_child(call_the_library) == 0);
    int skipped = getenv("RMASTORE_SKIP_WORKAROUNDS") != NULL, tolerates_sigpipe = 0;
#ifdef OPEN_MPI
    tolerates_sigpipe = OMPI_MAJOR_VERSION < 6 && !skipped;
#endif
    CHECK(in_child(write_to_dead_peer) == (tolerates_sigpipe ? 0 : -SIGPIPE));
    CHECK(in_child(print_to_nobody) == -SIGPIPE);
    CHECK(in_child(crash_as_mpi_does) == (rmastore_detects_deaths() && !skipped ? 0 : fate));
    CHECK(in_child(crash_otherwise) == fate);
    CHECK(in_child(send_a_fault) == fate);

    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 1);
    for (int code = RMASTORE_ERR_LOST; code <= RMASTORE_ERR_OTHER + 1; code++)
        CHECK(rmastore_agree(store, rank == code % ranks ? code : RMASTORE_OK) == RMASTORE_ERR_OTHER);
    OK(rmastore_agree(store, RMASTORE_OK));
    OK(rmastore_close(store));
    OK(rmastore_finalize());
}
