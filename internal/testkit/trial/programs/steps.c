/* A program that handles no failure. It restores if it can, checks every byte,
 * and then submits one version a step. It tells the test what it does by lines
 * in the file "events"; see events.go.
 *
 *   words     the size of the data, in blocks of 8 bytes
 *   steps     how many to do; with 0, it goes on until the file "finish" exists
 *   pause     microseconds of rest in each step
 *   replicas, parity, keep, flags, async, spill
 *
 * While the file "hold" exists, a job that has restored waits before it loads. */
#include "common.h"

#include <fcntl.h>
#include <time.h>

static rmastore_t *store;
static uint64_t words, step;
static int ranks;

__attribute__((format(printf, 2, 3))) static void tell(const char *kind, const char *format, ...) {
    char host[64], note[1024], line[1280];
    va_list list;
    va_start(list, format);
    vsnprintf(note, sizeof note, format, list);
    va_end(list);
    for (char *c = note; (c = strchr(c, '\n'));) *c = ' ';
    gethostname(host, sizeof host);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    const char *attempt = getenv("RMASTORE_ATTEMPT");
    int length = snprintf(line, sizeof line, "%s %s %d %d %s %" PRIu64 " %ld%09ld %s\n", kind, attempt ? attempt : setting("attempt", "0"),
                          world_rank, ranks, host, step, (long)now.tv_sec, now.tv_nsec, note);
    int file = open(shared_file("events"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    if (write(file, line, length) != length) abort();
    close(file);
}

#define STOP(...) (tell(__VA_ARGS__), exit(3))

/* A loss is told with a fingerprint of its list; see stripes.go. */
static void check(const char *call, int code) {
    if (code == RMASTORE_OK) return;
    if (code != RMASTORE_ERR_LOST) STOP("failed", "%s: code %d: %s", call, code, rmastore_message());
    const rmastore_range *lost;
    size_t count;
    uint64_t prime = 1099511628211u, blocks = 0, hash = 0;
    rmastore_lost_blocks(&lost, &count);
    for (size_t i = 0; i < count; i++) {
        blocks += lost[i].count;
        hash = (hash * prime + lost[i].first) * prime + lost[i].count;
    }
    STOP("lost", "%s: %" PRIu64 " blocks, list %016" PRIx64 ": %s", call, blocks, hash, rmastore_message());
}

/* Block 0 is the step. Each stretch of the others changes in one step out of
 * three, so that a submit that sends only changes has something to leave out. */
static inline uint64_t expected(uint64_t block) { return block ? pattern((step + block / 5000) / 3, block) : step; }

static void compare(const uint64_t *data, rmastore_range range) {
    for (uint64_t i = 0; i < range.count; i++)
        if (data[i] != expected(range.first + i)) STOP("wrong", "block %" PRIu64 " is not this step's", range.first + i);
}

/* Loads what this rank owns, and checks that all ranks together own each block once. */
static void load_owned(void) {
    const rmastore_range *owned;
    size_t count;
    check("owned", rmastore_owned(store, &owned, &count));
    uint64_t mine = 0;
    for (size_t i = 0; i < count; i++) mine += owned[i].count;
    uint64_t *data = allocate(mine), *next = data, tally[2] = {mine, 0};
    check("load", rmastore_load(store, RMASTORE_NEWEST, owned, count, data, mine * 8));
    rmastore_stats stats = {.struct_size = sizeof stats};
    check("stats", rmastore_get_stats(store, &stats));
    tell("loaded", "%" PRIu64, stats.disk_bytes);

    for (size_t i = 0; i < count; next += owned[i++].count) {
        compare(next, owned[i]);
        /* These differences sum to the one below if the ranges join end to end. */
        tally[1] += pattern(0, owned[i].first + owned[i].count) - pattern(0, owned[i].first);
    }
    free(data);
    MPI_Allreduce(MPI_IN_PLACE, tally, 2, MPI_UINT64_T, MPI_SUM, MPI_COMM_WORLD);
    if (tally[0] != words || tally[1] != pattern(0, words) - pattern(0, 0)) STOP("wrong", "the ranks do not own each block once");
}

static void restore(void) {
    const char *skipped = "";
    int durable = getenv("RMASTORE_JOB") || setting("spill", NULL);
    int code = durable ? rmastore_restore(store, NULL, &skipped) : RMASTORE_ERR_NO_VERSION;
    if (code == RMASTORE_ERR_NO_VERSION) {
        tell("fresh", "%s", skipped ? skipped : "");
        return;
    }
    check("restore", code);
    if (!access(shared_file("hold"), F_OK)) tell("holding", "%s", "");
    while (!access(shared_file("hold"), F_OK)) {
        rmastore_progress();
        usleep(5000);
    }
    check("load", rmastore_load(store, RMASTORE_NEWEST, &(rmastore_range){0, 1}, 1, &step, sizeof step));
    load_owned();
    tell("restored", "%s", skipped);
}

static rmastore_range part_of(int rank) {
    uint64_t first = words * rank / ranks;
    return (rmastore_range){first, words * (rank + 1) / ranks - first};
}

static void submit(uint64_t *data) {
    rmastore_range mine = part_of(world_rank);
    for (uint64_t i = 0; i < mine.count; i++) data[i] = expected(mine.first + i);
    if (number("async")) {
        check("start", rmastore_start(store, &(rmastore_run){.first = mine.first, .data = data, .bytes = mine.count * 8}, 1));
        MPI_Barrier(MPI_COMM_WORLD);
        check("wait", rmastore_wait(store, NULL));
    } else {
        check("submit", rmastore_submit(store, mine.first, data, mine.count * 8, NULL));
    }
    if (setting("spill", NULL)) {
        check("spill", rmastore_spill(store, RMASTORE_NEWEST));
        check("flush", rmastore_flush(store));
    }
    tell("committed", "%s", "");
}

static int finished(void) {
    int done = number("steps") ? step >= number("steps") : step && !access(shared_file("finish"), F_OK);
    MPI_Allreduce(MPI_IN_PLACE, &done, 1, MPI_INT, MPI_MAX, MPI_COMM_WORLD);
    return done;
}

int main(int argc, char **argv) {
    arguments = argv;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    tell("started", "%s", "");

    words = number("words");
    rmastore_config config = {.struct_size = sizeof config, .block_size = 8, .replicas = number("replicas"), .parity = parity(),
                              .keep = number("keep"), .flags = number("flags"), .spill_dir = setting("spill", NULL)};
    if (config.replicas > ranks) config.replicas = ranks;
    check("open", rmastore_open(MPI_COMM_WORLD, &config, &store, NULL));
    restore();

    uint64_t *data = allocate(words / ranks + 1);
    while (!finished()) {
        step++;
        submit(data);
        usleep(number("pause"));
    }
    rmastore_range other = part_of((world_rank + ranks / 2) % ranks);
    check("load", rmastore_load(store, RMASTORE_NEWEST, &other, 1, data, other.count * 8));
    compare(data, other);
    MPI_Barrier(MPI_COMM_WORLD);
    tell("checked", "%s", "");
    check("close", rmastore_close(store));
    return rmastore_finalize();
}
