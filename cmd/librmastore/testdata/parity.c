// Parity on five ranks, for regions and for blocks. Two ranks die.
#include "check.h"

static int has(rmastore_t *store, int replicas, int k, int m) {
    rmastore_redundancy found = {.struct_size = sizeof found};
    OK(rmastore_get_redundancy(store, RMASTORE_NEWEST, &found));
    return found.replicas == replicas && found.parity.k == k && found.parity.m == m;
}

static void regions(void) {
    rmastore_options options = {.struct_size = sizeof options, .parity = {4, 1}};
    rmastore_t *store;
    rmastore_begin_with(MPI_COMM_WORLD, &options);
    rmastore_protect("mine", mine, sizeof mine);
    rmastore_save();
    rmastore_regions_store(&store);
    CHECK(has(store, 1, 4, 1));
    rmastore_end();
}

static void mistakes(void) {
    rmastore_t *store;
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .parity = {4, 2}), &store, NULL), INVALID, "4+2 needs 6 ranks");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .parity = {3, 0}), &store, NULL), INVALID, "3+0");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .parity = {3, 2}, .replicas = 2), &store, NULL), INVALID, "replicas is 2 and parity");
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .parity = {3, 1 + rank % 2}), &store, NULL), INVALID, "parity");
}

static void blocks(void) {
    rmastore_t *store;
    MPI_Comm comm;
    char domain[] = {'a' + rank, 0};
    struct { rmastore_redundancy known; uint64_t added; } longer = {{.struct_size = sizeof longer}, 7};
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .parity = {3, 2}, .domain = domain), &store, &comm));
    FAILS(rmastore_get_redundancy(store, RMASTORE_NEWEST, &longer.known), NO_VERSION, "");
    OK(submit(store, 1));
    OK(submit(store, 2));
    FAILS(rmastore_get_redundancy(store, 1, &longer.known), VERSION_GONE, "version 1");
    FAILS(rmastore_get_redundancy(store, 3, &longer.known), NO_VERSION, "version 3");
    FAILS(rmastore_get_redundancy(store, 2, &(rmastore_redundancy){0}), INVALID, "struct_size");
    OK(rmastore_get_redundancy(store, 2, &longer.known));
    CHECK(has(store, 1, 3, 2) && longer.known.domain_tolerance == 2 && longer.added == 0);
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 2);
    CHECK(stats_of(store).rebuilt_bytes == 0);

    // A victim dies once no other rank needs it: each of them says when it has left the barrier.
    int victims[] = {1, 3};
    MPI_Barrier(comm);
    if (rank % 2) {
        for (int other = 0; other < ranks; other += 2) MPI_Recv(NULL, 0, MPI_INT, other, 0, comm, MPI_STATUS_IGNORE);
        raise(SIGKILL);
    }
    for (int i = 0; i < 2; i++) MPI_Send(NULL, 0, MPI_INT, victims[i], 0, comm);
    OK(rmastore_recover(store, victims, 2, &comm));
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 2);
    uint64_t rebuilt = stats_of(store).rebuilt_bytes;
    CHECK(rebuilt > sizeof mine && rebuilt < 3 * sizeof mine); // two of five holders
    OK(rmastore_repair(store));
    CHECK(has(store, 3, 0, 0)); // all that three ranks allow
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 2);
    CHECK(stats_of(store).rebuilt_bytes == rebuilt);
    OK(rmastore_close(store));
}

int main(void) {
    start_mpi(MPI_THREAD_SINGLE);
    regions();
    mistakes();
    blocks();
    OK(rmastore_finalize());
}
