// What the C tests share. A failed check ends its rank with status 1.
#define _GNU_SOURCE
#include <pthread.h>
#include <rmastore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition)                                                                                       \
    do {                                                                                                       \
        if (!(condition)) {                                                                                    \
            fprintf(stderr, "%s:%d: %s (last error: %s)\n", __FILE__, __LINE__, #condition, rmastore_message()); \
            _exit(1);                                                                                          \
        }                                                                                                      \
    } while (0)

#define OK(call) CHECK((call) == RMASTORE_OK)
#define FAILS(call, code, text) CHECK((call) == RMASTORE_ERR_##code && strstr(rmastore_message(), text))
#define CONFIG(...) (&(rmastore_config){.struct_size = sizeof(rmastore_config), __VA_ARGS__})
#define RANGE(first, count) (&(rmastore_range){first, count})

// Blocks are single words that depend on their id and on a seed.
enum { PER_RANK = 1 << 14, MOST_RANKS = 5 };

static int rank, ranks;
static uint64_t mine[PER_RANK], all[MOST_RANKS * PER_RANK];

static inline uint64_t word(uint64_t id, uint64_t seed) { return (id + 1) * 0x9e3779b97f4a7c15u + seed; }

static inline void start_mpi(int level) {
    int provided;
    MPI_Init_thread(NULL, NULL, level, &provided);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
}

static inline rmastore_run fill(uint64_t seed) {
    for (int i = 0; i < PER_RANK; i++) mine[i] = word(rank * PER_RANK + i, seed);
    return (rmastore_run){.first = rank * PER_RANK, .data = mine, .bytes = sizeof mine};
}

static inline int submit(rmastore_t *store, uint64_t seed) {
    rmastore_run run = fill(seed);
    return rmastore_submit(store, run.first, run.data, run.bytes, NULL);
}

static inline void expect(rmastore_t *store, uint64_t version, uint64_t first, uint64_t count, uint64_t seed) {
    memset(all, 0xff, count * sizeof *all);
    OK(rmastore_load(store, version, RANGE(first, count), 1, all, sizeof all));
    for (uint64_t i = 0; i < count; i++) CHECK(all[i] == word(first + i, seed));
}

static inline rmastore_stats stats_of(rmastore_t *store) {
    rmastore_stats stats = {.struct_size = sizeof stats};
    OK(rmastore_get_stats(store, &stats));
    return stats;
}

static inline void on_another_thread(void *(*run)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, argument) == 0 && pthread_join(thread, NULL) == 0);
}
