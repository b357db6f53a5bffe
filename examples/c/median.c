// Finds the median of values that are spread over the ranks, and survives deaths.
//
//     mpicc median.c $(pkg-config --cflags --libs rmastore) -o median
//     rmastore run -n 4 -- ./median 2     # rank 2 dies by SIGKILL on the way
//     rmastore run -n 4 --restarts 1 -- ./median 2     # and the job starts again, on any MPI
#include <inttypes.h>
#include <rmastore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

enum { PER_RANK = 100000, MODULUS = 1000000007, FATAL_STEP = 10 };

static rmastore_t *store;
static MPI_Comm comm; // the store's: recovery cannot reach a rank that waits on another
static int64_t *values;
static size_t count;
static int restartable; // whether the copies outlive the job, as under `rmastore run --restarts`

static void check(int code) {
    if (code == RMASTORE_OK) return;
    fprintf(stderr, "median: %s\n", rmastore_message());
    MPI_Abort(MPI_COMM_WORLD, 1);
}

static void resize(size_t new_count) {
    count = new_count;
    if (!(values = realloc(values, count * sizeof *values))) MPI_Abort(MPI_COMM_WORLD, 1);
}

// Loads this rank's own values and its share of the dead ranks'.
static int load_owned(void) {
    const rmastore_range *owned;
    size_t ranges, blocks = 0;
    check(rmastore_owned(store, &owned, &ranges));
    for (size_t i = 0; i < ranges; i++) blocks += owned[i].count;
    resize(blocks);
    return rmastore_load(store, RMASTORE_NEWEST, owned, ranges, values, count * sizeof *values);
}

static void recover(const int *lost, size_t lost_count) {
    int code;
    do { // more ranks may die meanwhile
        check(rmastore_recover(store, lost, lost_count, &comm));
        code = load_owned();
        if (code == RMASTORE_OK) code = rmastore_repair(store);
    } while (code == RMASTORE_ERR_RANK_FAILED);
    check(code);
}

// Takes the values from the memory of the job before this one, or else makes and
// submits them. It returns how many there are in all.
static int64_t begin(int rank, int ranks, int *resumed) {
    int code = restartable ? rmastore_restore(store, NULL, NULL) : RMASTORE_ERR_NO_VERSION;
    *resumed = code != RMASTORE_ERR_NO_VERSION;
    if (!*resumed) {
        int64_t first = (int64_t)rank * PER_RANK;
        resize(PER_RANK);
        for (int64_t id = first; id < first + PER_RANK; id++) values[id - first] = id * id % MODULUS;
        check(rmastore_submit(store, first, values, count * sizeof *values, NULL));
        return (int64_t)ranks * PER_RANK;
    }
    const rmastore_version *versions;
    size_t kept;
    check(code);
    check(load_owned());
    check(rmastore_repair(store)); // they are never submitted again, and some copies may be gone
    check(rmastore_versions(store, &versions, &kept));
    if (rank == 0) fputs("median: resumed\n", stderr);
    return versions[kept - 1].blocks;
}

int main(int argc, char **argv) {
    int rank, ranks, resumed, victim = argc > 1 ? atoi(argv[1]) : -1;
    MPI_Init(&argc, &argv);
    restartable = getenv("RMASTORE_JOB") != NULL;
    rmastore_config config = {.struct_size = sizeof config, .block_size = sizeof *values};
    check(rmastore_open(MPI_COMM_WORLD, &config, &store, &comm));
    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &ranks);
    int64_t total = begin(rank, ranks, &resumed);

    // Bisect for the lowest number that half of the values do not exceed.
    int64_t low = 0, high = MODULUS;
    for (int step = 0; low < high; step++) {
        int rehearsal = step == FATAL_STEP && victim >= 0 && !resumed;
        if (rehearsal && rank == victim) raise(SIGKILL);
        // The survivors must be told, unless MPI does that or the job is to start again.
        int declared = rehearsal && !rmastore_detects_deaths() && !restartable;

        int64_t middle = (low + high) / 2, below = 0;
        for (size_t i = 0; i < count; i++) below += values[i] <= middle;
        int failed = declared || MPI_Allreduce(MPI_IN_PLACE, &below, 1, MPI_INT64_T, MPI_SUM, comm) != MPI_SUCCESS;
        if (2 * below >= total) high = middle;
        else low = middle + 1;

        // The last allreduce may have failed on other ranks only.
        if (failed || (low == high && rmastore_agree(store, RMASTORE_OK) != RMASTORE_OK)) {
            recover(&victim, declared ? 1 : 0);
            low = 0, high = MODULUS; // the survivors may have stopped at different steps
        }
    }

    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &ranks);
    if (rank == 0) printf("median %" PRId64 " of %" PRId64 " values, found by %d ranks\n", low, total, ranks);
    free(values);
    check(rmastore_close(store));
    return rmastore_finalize(); // MPI_Finalize could wait for the dead
}
