/* A stencil code that recovers in place, under ULFM. It spends its time in its
 * own blocking MPI calls, checks what they deliver, and submits now and then.
 * Too few ranks die for any data to be lost. It prints chaos's marks.
 *
 *   seed, steps, replicas, parity, spares, flags
 *   cart                            compute on a Cartesian communicator
 *   patience                        seconds until a rank says where it is stuck
 *   killR=STEP,MICROSECONDS,EARLY   rank R dies that long after it reaches STEP, or
 *                                   with EARLY after its first recovery begins */
#include "common.h"

#include <pthread.h>
#include <signal.h>

enum { MOST_RANKS = 16, WIDEST = 24000, WORDS = 150000 };

static rmastore_t *store;
static MPI_Comm comm, grid; /* the store's, and the one to compute on */
static int rank, ranks;
static uint64_t seed, step, newest, *out, *in;
static const char *_Atomic doing = "open";

#define WRONG(format, ...) \
    (printf("WRONG: rank %d, step %" PRIu64 ", %s: " format "\n", world_rank, step, doing, ##__VA_ARGS__), fflush(stdout), _exit(3))

static struct {
    int planned, step, delay, early, armed;
} death;

static void *die(void *unused) {
    usleep(death.delay);
    FILE *note = fopen(shared_file("dead.%d", world_rank), "w");
    fputs(doing, note);
    fclose(note);
    kill(getpid(), SIGKILL);
    return unused;
}

static void *report_hang(void *unused) {
    sleep(number("patience"));
    printf("rank %d is still in %s, at step %" PRIu64 "\n", world_rank, doing, step);
    fflush(stdout);
    return unused;
}

static void arm(void) {
    pthread_t timer;
    if (death.planned && !death.armed++) pthread_create(&timer, NULL, die, NULL);
}

/* Returns whether a rank has died. No other error may happen. */
static int struck(int code) {
    if (code != RMASTORE_OK && code != RMASTORE_ERR_RANK_FAILED) WRONG("code %d: %s", code, rmastore_message());
    return code != RMASTORE_OK;
}

static inline uint64_t sent_by(int sender, int place) { return pattern(step * MOST_RANKS + sender, place); }

static void expect_from(int sender, const uint64_t *data, int first, int count) {
    for (int i = 0; i < count; i++)
        if (data[i] != sent_by(sender, first + i)) WRONG("word %d from rank %d is not what it sent", i, sender);
}

static void expect_sum(int count) {
    for (int i = 0; i < count; i++) {
        for (int sender = 0; sender < ranks; sender++) in[i] -= sent_by(sender, i);
        if (in[i]) WRONG("word %d is not the sum", i);
    }
}

static int exchange_halos(int width) {
    doing = "halo";
    int left = (rank + ranks - 1) % ranks, right = (rank + 1) % ranks;
    if (step % 2) {
        if (MPI_Sendrecv(out, width, MPI_UINT64_T, right, 0, in, width, MPI_UINT64_T, left, 0, grid, MPI_STATUS_IGNORE) ||
            MPI_Sendrecv(out, width, MPI_UINT64_T, left, 1, in + width, width, MPI_UINT64_T, right, 1, grid, MPI_STATUS_IGNORE))
            return 1;
    } else {
        MPI_Request requests[4];
        MPI_Status statuses[4];
        if (MPI_Irecv(in, width, MPI_UINT64_T, left, 0, grid, requests) ||
            MPI_Irecv(in + width, width, MPI_UINT64_T, right, 1, grid, requests + 1) ||
            MPI_Isend(out, width, MPI_UINT64_T, right, 0, grid, requests + 2) ||
            MPI_Isend(out, width, MPI_UINT64_T, left, 1, grid, requests + 3) || MPI_Waitall(4, requests, statuses))
            return 1;
    }
    expect_from(left, in, 0, width);
    expect_from(right, in + width, 0, width);
    return 0;
}

static int collective(int which, int width) {
    int root = step % ranks, each = width / ranks;
    switch (which) {
    case 0:
        doing = "allreduce";
        if (MPI_Allreduce(out, in, width, MPI_UINT64_T, MPI_SUM, grid)) return 1;
        expect_sum(width);
        return 0;
    case 1:
        doing = "reduce";
        if (MPI_Reduce(out, in, width, MPI_UINT64_T, MPI_SUM, root, grid)) return 1;
        if (rank == root) expect_sum(width);
        return 0;
    case 2:
        doing = "bcast";
        if (MPI_Bcast(rank == root ? out : in, width, MPI_UINT64_T, root, grid)) return 1;
        if (rank != root) expect_from(root, in, 0, width);
        return 0;
    case 3:
        doing = "allgather";
        if (MPI_Allgather(out, each, MPI_UINT64_T, in, each, MPI_UINT64_T, grid)) return 1;
        for (int sender = 0; sender < ranks; sender++) expect_from(sender, in + sender * each, 0, each);
        return 0;
    case 4:
        doing = "alltoall";
        if (MPI_Alltoall(out, each, MPI_UINT64_T, in, each, MPI_UINT64_T, grid)) return 1;
        for (int sender = 0; sender < ranks; sender++) expect_from(sender, in + sender * each, rank * each, each);
        return 0;
    }
    doing = "barrier";
    return MPI_Barrier(grid) != MPI_SUCCESS;
}

static uint64_t stored[WORDS];

static int submit(void) {
    doing = "submit";
    uint64_t first = (uint64_t)WORDS * rank / ranks, count = (uint64_t)WORDS * (rank + 1) / ranks - first, version;
    for (uint64_t i = 0; i < count; i++) stored[i] = pattern(seed << 8 | (newest + 1), first + i);
    if (struck(rmastore_submit(store, first, stored, count * 8, &version))) return 1;
    if (version != ++newest) WRONG("submitted version %" PRIu64 ", want %" PRIu64, version, newest);
    return 0;
}

static int load_all(void) {
    doing = "load";
    memset(stored, 0xee, sizeof stored);
    if (struck(rmastore_load(store, RMASTORE_NEWEST, &(rmastore_range){0, WORDS}, 1, stored, sizeof stored))) return 1;
    for (uint64_t i = 0; i < WORDS; i++)
        if (stored[i] != pattern(seed << 8 | newest, i)) WRONG("block %" PRIu64 " of version %" PRIu64 " differs", i, newest);
    return 0;
}

/* Takes up a new communicator, with new buffers: requests that failed may still hold the old ones. */
static void join(void) {
    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &ranks);
    out = allocate(WIDEST);
    in = allocate(2 * WIDEST);
}

/* Checks a recovery's outcome, and brings all ranks to one step. */
static int resume(void) {
    doing = "resume";
    join();
    const int *lost;
    const rmastore_version *versions;
    size_t count;
    struck(rmastore_lost_ranks(store, &lost, &count));
    while (count--)
        if (access(shared_file("dead.%d", lost[count]), F_OK)) WRONG("rank %d is reported lost, but was not killed", lost[count]);
    struck(rmastore_versions(store, &versions, &count));
    uint64_t found = count ? versions[count - 1].number : 0;
    if (newest && found != newest) WRONG("the newest version is %" PRIu64 ", but the submits imply %" PRIu64, found, newest);
    newest = found;

    int64_t state[] = {step, newest, -newest};
    if (MPI_Allreduce(MPI_IN_PLACE, state, 3, MPI_INT64_T, MPI_MAX, comm)) return 1;
    if (state[1] != -state[2]) WRONG("the survivors differ on the newest version");
    step = state[0];
    if (!newest) return 0;
    if (load_all()) return 1;
    doing = "repair";
    return struck(rmastore_repair(store));
}

static int make_grid(void) {
    grid = comm;
    if (!number("cart")) return 0;
    doing = "cart";
    int failed = MPI_Cart_create(comm, 1, &ranks, (int[]){1}, 0, &grid);
    if (!failed) struck(rmastore_register_comm(store, grid));
    return struck(rmastore_agree(store, failed ? RMASTORE_ERR_RANK_FAILED : RMASTORE_OK));
}

/* Returns 0 on all survivors once the history is over, or else 1 on all. */
static int work(void) {
    if (make_grid()) return 1;
    for (; step < number("steps"); step++) {
        if (step >= (uint64_t)death.step) arm();
        if ((!newest || step % 7 == 6) && submit()) return 1;
        for (int i = 0; i < WIDEST; i++) out[i] = sent_by(rank, i);
        for (int turn = 0; turn < 3; turn++) {
            uint64_t choice = pattern(seed, step * 3 + turn);
            int width = (int[]){8, 1000, WIDEST}[choice % 3]; /* eager and rendezvous, and several algorithms */
            if (exchange_halos(width) || collective(choice / 3 % 6, width)) return 1;
        }
    }
    if (newest && load_all()) return 1;
    doing = "agree";
    return struck(rmastore_agree(store, RMASTORE_OK));
}

static void live(void) {
    int interrupted = 0;
    if (comm == MPI_COMM_NULL) {
        doing = "await";
        if (death.step % 2 == 0) arm(); /* the other half wait for their promotion */
        int code = rmastore_await(store, &comm);
        if (code == RMASTORE_ERR_RELEASED) return;
        if (code) WRONG("code %d: %s", code, rmastore_message());
        interrupted = resume();
    } else {
        join();
    }
    while (interrupted || work()) {
        doing = "recover";
        if (death.early) arm();
        int code = rmastore_recover(store, NULL, 0, &comm);
        if (code) WRONG("code %d: %s", code, rmastore_message());
        interrupted = resume();
    }
    puts("FINISHED");
    fflush(stdout);
}

int main(int argc, char **argv) {
    arguments = argv;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
    seed = number("seed");
    pthread_t watchdog;
    pthread_create(&watchdog, NULL, report_hang, NULL);
    char name[16];
    snprintf(name, sizeof name, "kill%d", world_rank);
    death.planned = sscanf(setting(name, ""), "%d,%d,%d", &death.step, &death.delay, &death.early) == 3;

    rmastore_config config = {.struct_size = sizeof config, .block_size = 8, .replicas = number("replicas"),
                              .spares = number("spares"), .flags = number("flags"), .parity = parity()};
    int code = rmastore_open(MPI_COMM_WORLD, &config, &store, &comm);
    if (code) WRONG("code %d: %s", code, rmastore_message());
    live();
    doing = "close";
    if ((code = rmastore_close(store))) WRONG("code %d: %s", code, rmastore_message());
    return rmastore_finalize();
}
