// Restores what leave.f90 left, with no spill_dir. Usage: inherit DIR
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    rmastore_t *store, *sibling;
    uint64_t version;
    start_mpi(MPI_THREAD_SINGLE);
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .resident = "another", .resident_dir = argv[1]), &store, NULL));
    FAILS(rmastore_restore(store, NULL, NULL), NO_VERSION, "");
    FAILS(rmastore_sibling(store, CONFIG(.block_size = 8, .resident = "sibling"), &sibling), INVALID, "");
    OK(rmastore_close(store));

    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .resident = "heirloom", .resident_dir = argv[1]), &store, NULL));
    OK(rmastore_restore(store, &version, NULL));
    OK(rmastore_load(store, RMASTORE_NEWEST, RANGE(0, 3), 1, all, sizeof all));
    CHECK(version == 1 && all[0] == 100 && all[1] == 101 && all[2] == 102 && stats_of(store).disk_bytes == 0);
    OK(rmastore_close(store));
    OK(rmastore_finalize());
}
