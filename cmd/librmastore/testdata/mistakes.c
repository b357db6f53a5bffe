// Bad arguments give error codes, on all ranks where the call is collective.
#include "check.h"

static void refused_handle(rmastore_t *bad) {
    rmastore_t *sibling;
    MPI_Comm comm;
    const rmastore_range *ranges;
    const rmastore_version *versions;
    const int *list;
    size_t count;
    int done;
    int codes[] = {
        rmastore_sibling(bad, CONFIG(.block_size = 8), &sibling), rmastore_comm(bad, &comm), rmastore_close(bad),
        submit(bad, 1), rmastore_submit_runs(bad, NULL, 0, NULL), rmastore_start(bad, NULL, 0),
        rmastore_test(bad, &done), rmastore_wait(bad, NULL), rmastore_load(bad, 0, NULL, 0, NULL, 0),
        rmastore_sizes(bad, 0, NULL, 0, NULL, 0), rmastore_versions(bad, &versions, &count),
        rmastore_owned(bad, &ranges, &count), rmastore_recover(bad, NULL, 0, &comm), rmastore_await(bad, &comm),
        rmastore_share(bad, &ranges, &count), rmastore_lost_ranks(bad, &list, &count),
        rmastore_promoted_ranks(bad, &list, &count), rmastore_repair(bad), rmastore_scrub(bad, NULL),
        rmastore_agree(bad, 0), rmastore_spill(bad, 0), rmastore_flush(bad), rmastore_restore(bad, NULL, NULL),
        rmastore_get_stats(bad, &(rmastore_stats){.struct_size = sizeof(rmastore_stats)}),
    };
    for (size_t i = 0; i < sizeof codes / sizeof *codes; i++) CHECK(codes[i] == RMASTORE_ERR_HANDLE);
}

// Rank 1 alone makes the mistake.
static void refused_config(const rmastore_config *bad, const char *text) {
    rmastore_t *store = (rmastore_t *)all;
    FAILS(rmastore_open(MPI_COMM_WORLD, rank == 1 ? bad : CONFIG(.block_size = 8), &store, NULL), INVALID, rank == 1 ? text : "1");
    CHECK(store == NULL);
}

static void refused_runs(rmastore_t *store, const rmastore_run *bad, size_t count, const char *text) {
    rmastore_run good = fill(2);
    if (rank != 1) bad = &good, count = 1;
    FAILS(rmastore_submit_runs(store, bad, count, NULL), INVALID, text);
    FAILS(rmastore_start(store, bad, count), INVALID, text);
}

static void opening(void) {
    rmastore_t *store;
    FAILS(rmastore_open(MPI_COMM_NULL, CONFIG(.block_size = 8), &store, NULL), INVALID, "MPI_COMM_NULL");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), rank ? &store : NULL, NULL), INVALID, "");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = SIZE_MAX / 2), &store, NULL), INVALID, "block_size");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 99), &store, NULL), INVALID, "99 replicas");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .spares = -1), &store, NULL), INVALID, "spares");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .range_bytes = SIZE_MAX), &store, NULL), INVALID, "range_bytes");
    int code = rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .reserve_bytes = UINT64_MAX), &store, NULL);
    CHECK(code == RMASTORE_ERR_NO_MEMORY || code == RMASTORE_ERR_INVALID);
    refused_config(NULL, "NULL");
    refused_config(&(rmastore_config){.block_size = 8}, "struct_size");
    refused_config(&(rmastore_config){.struct_size = SIZE_MAX, .block_size = 8}, "struct_size");
    refused_config(CONFIG(.block_size = 16), "block_size 16");
    refused_config(CONFIG(.block_size = 8, .flags = 1 << 20), "flags");
    refused_config(CONFIG(.block_size = 8, .timeout_seconds = 1e300), "timeout_seconds");
    refused_config(CONFIG(.block_size = 8, .flags = RMASTORE_BACKGROUND_PROGRESS), "MPI_THREAD_MULTIPLE");
}

static void submitting(rmastore_t *store) {
    int done;
    FAILS(rmastore_test(store, &done), INVALID, "started");
    FAILS(rmastore_test(store, NULL), INVALID, "NULL");
    FAILS(rmastore_wait(store, NULL), INVALID, "started");
    refused_runs(store, NULL, 1, "runs is NULL");
    refused_runs(store, &(rmastore_run){0}, SIZE_MAX, "runs cannot");
    refused_runs(store, &(rmastore_run){.bytes = 8}, 1, "data is NULL");
    refused_runs(store, &(rmastore_run){.data = mine, .bytes = (size_t)-8}, 1, "data cannot");
    refused_runs(store, &(rmastore_run){.data = mine, .bytes = 7}, 1, "whole number");
    refused_runs(store, &(rmastore_run){.first = UINT64_MAX, .data = mine, .bytes = 8}, 1, "too large");
    refused_runs(store, &(rmastore_run){.size_count = 1}, 1, "sizes is NULL");
    refused_runs(store, &(rmastore_run){.changed = RANGE(0, 1), .changed_count = 1}, 1, "RMASTORE_ONLY_CHANGED");
    refused_runs(store, &(rmastore_run){.flags = 64}, 1, "flags");
    FAILS(rmastore_spill(store, RMASTORE_NEWEST), INVALID, "spill_dir");
    FAILS(rmastore_await(store, NULL), INVALID, "not a spare");
}

static void loading(rmastore_t *store) {
    size_t sizes[2], count;
    all[0] = 42;
    FAILS(rmastore_load(store, 0, NULL, 1, all, 8), INVALID, "ranges is NULL");
    FAILS(rmastore_load(store, 0, RANGE(0, 1), SIZE_MAX, all, 8), INVALID, "ranges cannot");
    FAILS(rmastore_load(store, 0, RANGE(0, 1), 1, NULL, 8), INVALID, "buffer is NULL");
    FAILS(rmastore_load(store, 0, RANGE(0, 1), 1, all, SIZE_MAX), INVALID, "buffer cannot");
    FAILS(rmastore_load(store, 0, RANGE(0, 2), 1, all, 15), SHORT_BUFFER, "16 bytes");
    FAILS(rmastore_load(store, 0, RANGE(1, UINT64_MAX), 1, all, 8), OUT_OF_RANGE, "");
    CHECK(all[0] == 42);
    OK(rmastore_load(store, 0, NULL, 0, NULL, 0));
    FAILS(rmastore_sizes(store, 0, RANGE(0, 3), 1, sizes, 2), SHORT_BUFFER, "2 blocks");
    FAILS(rmastore_sizes(store, 0, RANGE(0, 1), 1, NULL, 1), INVALID, "NULL");
    FAILS(rmastore_sizes(store, 0, RANGE(UINT64_MAX, 2), 1, sizes, 2), OUT_OF_RANGE, "");
    FAILS(rmastore_owned(store, NULL, &count), INVALID, "NULL");
    FAILS(rmastore_lost_blocks(NULL, &count), INVALID, "NULL");
    FAILS(rmastore_comm(store, NULL), INVALID, "NULL");
    FAILS(rmastore_sibling(store, CONFIG(.block_size = 8), NULL), INVALID, "NULL");
    FAILS(rmastore_get_stats(store, NULL), INVALID, "NULL");
    FAILS(rmastore_get_stats(store, &(rmastore_stats){0}), INVALID, "struct_size");
}

static void *from_wrong_thread(void *store) {
    CHECK(*rmastore_message() == 0);
    FAILS(rmastore_repair(store), THREAD, "MPI_THREAD_MULTIPLE");
    FAILS(rmastore_close(store), THREAD, "MPI_THREAD_MULTIPLE");
    return NULL;
}

int main(void) {
    rmastore_t *store, *closed;
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL), MPI, "MPI_Init");
    FAILS(rmastore_finalize(), MPI, "MPI_Init");
    for (int code = RMASTORE_OK; code <= RMASTORE_ERR_OTHER; code++) CHECK(strcmp(rmastore_strerror(code), rmastore_strerror(-1)) != 0);
    start_mpi(MPI_THREAD_SINGLE);
    opening();

    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &closed, NULL));
    OK(rmastore_close(closed));
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL));
    refused_handle(NULL);
    refused_handle(closed);
    refused_handle((rmastore_t *)all);
    FAILS(rmastore_load(store, 0, RANGE(0, 1), 1, all, 8), NO_VERSION, "nothing");
    OK(submit(store, 1));
    submitting(store);
    loading(store);
    on_another_thread(from_wrong_thread, store);
    CHECK(strstr(rmastore_message(), "struct_size"));
    expect(store, 1, 0, ranks * PER_RANK, 1);
    OK(rmastore_close(store));

    // A store left open when MPI ends.
    MPI_Comm comm;
    OK(rmastore_open(MPI_COMM_SELF, CONFIG(.block_size = 8), &store, NULL));
    MPI_Finalize();
    FAILS(rmastore_repair(store), MPI, "not running");
    FAILS(rmastore_comm(store, &comm), MPI, "finalised");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL), MPI, "finalised");
    FAILS(rmastore_finalize(), MPI, "finalised");
}
