// Everything that needs no death. Usage: features DIR
#include "check.h"

static void versions(void) {
    rmastore_t *store;
    MPI_Comm comm, again;
    int relation;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 2, .keep = 2, .domain = rank % 2 ? "odd" : "even"), &store, &comm));
    OK(rmastore_comm(store, &again));
    MPI_Comm_compare(comm, MPI_COMM_WORLD, &relation);
    CHECK(again == comm && relation == MPI_CONGRUENT);

    OK(submit(store, 1));
    OK(submit(store, 2));
    rmastore_run whole = fill(3);
    rmastore_run halves[] = {{.first = whole.first + 10, .data = mine + 10, .bytes = sizeof mine - 80}, {.first = whole.first, .data = mine, .bytes = 80}};
    uint64_t number;
    OK(rmastore_submit_runs(store, halves, 2, &number));
    CHECK(number == 3);
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 3);
    expect(store, 2, 0, ranks * PER_RANK, 2);
    FAILS(rmastore_load(store, 1, RANGE(0, 1), 1, all, 8), VERSION_GONE, "version 1");
    FAILS(rmastore_load(store, 4, RANGE(0, 1), 1, all, 8), NO_VERSION, "version 4");
    OK(rmastore_load(store, 3, (rmastore_range[]){{9, 1}, {2, 1}}, 2, all, 16));
    CHECK(all[0] == word(9, 3) && all[1] == word(2, 3));

    const rmastore_version *list;
    const rmastore_range *owned, *owned_again;
    size_t count;
    OK(rmastore_versions(store, &list, &count));
    CHECK(count == 2 && list[0].number == 2 && list[1].number == 3 && list[1].replicas == 2 && list[1].domains == 2);
    CHECK(list[1].blocks == (uint64_t)ranks * PER_RANK && list[1].bytes == ranks * sizeof mine);
    OK(rmastore_owned(store, &owned, &count));
    OK(rmastore_owned(store, &owned_again, &count));
    CHECK(owned == owned_again && count == 1 && owned->first == whole.first && owned->count == PER_RANK);

    int done = 0;
    fill(4);
    OK(rmastore_start(store, &whole, 1));
    expect(store, RMASTORE_NEWEST, 0, 100, 3);
    while (!done) OK(rmastore_test(store, &done));
    memset(mine, 0, sizeof mine);
    OK(rmastore_wait(store, &number));
    CHECK(number == 4);
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 4);

    rmastore_scrub_report report;
    OK(rmastore_scrub(store, &report));
    CHECK(report.checked > 0 && report.mended == 0 && report.corrupt == 0);
    rmastore_stats stats = stats_of(store);
    CHECK(stats.local_bytes + stats.remote_bytes == 3 * ranks * sizeof mine + 102 * 8 && stats.remote_bytes > 0);
    CHECK((stats.get_calls > 0) == (stats.get_bytes > 0) && stats.get_bytes + stats.direct_bytes >= stats.remote_bytes);
    CHECK(stats.memory_bytes > 0 && stats.disk_bytes == 0);
    OK(rmastore_progress());
    OK(rmastore_agree(store, RMASTORE_OK));
    FAILS(rmastore_agree(store, rank == 2 ? RMASTORE_ERR_LOST : RMASTORE_OK), OTHER, "rank 2: code 2");
    OK(rmastore_close(store));
}

// One changed block moves far less than the first submit, named or detected.
static void incremental(int config_flags, int run_flags) {
    rmastore_t *store;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .range_bytes = 1024, .flags = config_flags), &store, NULL));
    OK(submit(store, 1));
    uint64_t full = stats_of(store).sent_bytes;
    rmastore_run run = fill(1);
    rmastore_range changed = {run.first + 5, 1};
    mine[5] = word(changed.first, 2);
    if (run_flags) run.flags = run_flags, run.changed = &changed, run.changed_count = 1;
    OK(rmastore_submit_runs(store, &run, 1, NULL));
    CHECK(stats_of(store).sent_bytes - full < full / 10);
    expect(store, RMASTORE_NEWEST, 5, 1, 2);
    expect(store, RMASTORE_NEWEST, 6, PER_RANK - 6, 1);
    OK(rmastore_close(store));
}

static void shapes(void) {
    rmastore_t *store, *text;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 4), &store, NULL));
    OK(rmastore_sibling(store, CONFIG(.block_size = RMASTORE_VARIABLE_SIZE), &text));
    OK(rmastore_submit_runs(store, &(rmastore_run){.data = "abcdef", .bytes = 6, .flags = RMASTORE_SHORT_LAST}, rank == 1, NULL));
    size_t lengths[] = {rank + 1, 0}, sizes[3];
    rmastore_run run = {.first = 2 * rank, .data = "0123456789" + rank, .bytes = rank + 1, .sizes = lengths, .size_count = 2};
    OK(rmastore_submit_runs(text, &run, 1, NULL));

    char got[8];
    OK(rmastore_load(store, RMASTORE_NEWEST, RANGE(0, 2), 1, got, 8));
    CHECK(memcmp(got, "abcdef\0\0", 8) == 0);
    OK(rmastore_sizes(text, RMASTORE_NEWEST, RANGE(2, 3), 1, sizes, 3));
    CHECK(sizes[0] == 2 && sizes[1] == 0 && sizes[2] == 3);
    OK(rmastore_load(text, RMASTORE_NEWEST, RANGE(2, 3), 1, got, 5));
    CHECK(memcmp(got, "12234", 5) == 0);
    OK(rmastore_close(text));
    FAILS(rmastore_repair(store), HANDLE, "closed");
}

// The spills of all ranks are restored by two of them, the newest being damaged.
static void disk(const char *dir) {
    rmastore_t *store;
    rmastore_config *config = CONFIG(.block_size = 8, .keep = 2, .spill_dir = dir);
    OK(rmastore_open(MPI_COMM_WORLD, config, &store, NULL));
    FAILS(rmastore_restore(store, NULL, NULL), NO_VERSION, "");
    OK(submit(store, 1));
    OK(submit(store, 2));
    OK(rmastore_spill(store, 1));
    OK(rmastore_spill(store, RMASTORE_NEWEST));
    OK(rmastore_flush(store));
    OK(rmastore_close(store));

    MPI_Comm pair;
    MPI_Comm_split(MPI_COMM_WORLD, rank < 2 ? 0 : MPI_UNDEFINED, 0, &pair);
    if (pair == MPI_COMM_NULL) return;
    if (rank == 0) CHECK(chdir(dir) == 0 && system("truncate -s 100 v00000002-*/part-000001") == 0);
    uint64_t number;
    const char *skipped;
    OK(rmastore_open(pair, config, &store, NULL));
    MPI_Comm_free(&pair);
    OK(rmastore_restore(store, &number, &skipped));
    CHECK(number == 1 && strstr(skipped, "part-000001"));
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 1);
    CHECK(stats_of(store).disk_bytes == ranks * sizeof mine);
    OK(rmastore_close(store));
}

// A program built against the first header passes a shorter one.
static void first_header(void) {
    rmastore_config config = {.struct_size = offsetof(rmastore_config, resident), .block_size = 8};
    rmastore_t *store;
    CHECK(config.struct_size == 80);
    memset(&config.resident, 0xff, sizeof config - config.struct_size);
    OK(rmastore_open(MPI_COMM_WORLD, &config, &store, NULL));
    OK(submit(store, 1));
    OK(rmastore_close(store));
}

// A program built against a later header passes longer structs.
static void later_header(void) {
    struct { rmastore_config known; uint64_t added; } config = {{.struct_size = sizeof config, .block_size = 8}, 1};
    struct { rmastore_stats known; uint64_t added, beyond; } stats = {{.struct_size = sizeof stats - 8}, 7, 7};
    rmastore_t *store;
    FAILS(rmastore_open(MPI_COMM_WORLD, &config.known, &store, NULL), INVALID, "does not have");
    config.added = 0;
    OK(rmastore_open(MPI_COMM_WORLD, &config.known, &store, NULL));
    OK(rmastore_get_stats(store, &stats.known));
    CHECK(stats.added == 0 && stats.beyond == 7 && stats.known.struct_size == sizeof stats - 8);
    OK(rmastore_close(store));
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && strcmp(rmastore_library_version(), "under-test") == 0);
    start_mpi(MPI_THREAD_SINGLE);
    versions();
    incremental(0, RMASTORE_ONLY_CHANGED);
    incremental(RMASTORE_DETECT_CHANGES | RMASTORE_PLAIN_PLACEMENT | RMASTORE_NO_CHECKSUMS, 0);
    shapes();
    first_header();
    later_header();
    disk(argv[1]);

    int finalized;
    CHECK(!rmastore_damaged());
    OK(rmastore_finalize());
    MPI_Finalized(&finalized);
    CHECK(finalized);
}
