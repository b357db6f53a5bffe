// Recoveries. Usage: deaths loss|spare|background SCRATCH_FILE
#include "check.h"

// Ranks learn of the death through the store's communicator where MPI can tell them.
static int kill_and_recover(rmastore_t *store, int victim, MPI_Comm *comm) {
    MPI_Barrier(*comm);
    if (rank == victim) raise(SIGKILL);
    if (!rmastore_detects_deaths()) return rmastore_recover(store, &victim, 1, comm);
    // All but rank 0 wait for a living rank, so only its recovery can free them.
    int nothing;
    CHECK(MPI_Recv(&nothing, 1, MPI_INT, rank == 0 ? victim : 0, 0, *comm, MPI_STATUS_IGNORE) != MPI_SUCCESS);
    if (rank != 0) FAILS(submit(store, 9), RANK_FAILED, "");
    return rmastore_recover(store, NULL, 0, comm);
}

static void expect_one(int (*list)(rmastore_t *, const int **, size_t *), rmastore_t *store, int wanted) {
    const int *got;
    size_t count;
    OK(list(store, &got, &count));
    CHECK(count == 1 && got[0] == wanted);
}

static void *sees_no_loss(void *unused) {
    const rmastore_range *lost;
    size_t count;
    OK(rmastore_lost_blocks(&lost, &count));
    CHECK(count == 0);
    return unused;
}

// With one copy, a living rank that is declared lost takes blocks with it.
static void loss(void) {
    rmastore_t *store;
    MPI_Comm comm;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 1, .range_bytes = 4096), &store, &comm));
    OK(submit(store, 1));
    FAILS(rmastore_recover(store, NULL, 1, &comm), INVALID, "lost is NULL");
    FAILS(rmastore_agree(store, rank == 2 ? RMASTORE_ERR_RANK_FAILED : RMASTORE_OK), RANK_FAILED, "");
    int code = rmastore_recover(store, &(int){1}, 1, &comm);
    CHECK(code == (rank == 1 ? RMASTORE_ERR_RELEASED : RMASTORE_OK));
    if (rank != 1) {
        const rmastore_range *lost, *corrupt;
        size_t count, corrupt_count, next = 0, zeros = 0;
        expect_one(rmastore_lost_ranks, store, 1);
        memset(all, 0xff, sizeof all);
        FAILS(rmastore_load(store, 0, RANGE(0, ranks * PER_RANK), 1, all, sizeof all), LOST, "no copy");
        on_another_thread(sees_no_loss, NULL);
        OK(rmastore_lost_blocks(&lost, &count));
        OK(rmastore_corrupt_blocks(&corrupt, &corrupt_count));
        for (uint64_t id = 0; id < (uint64_t)ranks * PER_RANK; id++) {
            if (next < count && id == lost[next].first + lost[next].count) next++;
            int listed = next < count && id >= lost[next].first;
            CHECK(all[id] == (listed ? 0 : word(id, 1)));
            zeros += listed;
        }
        CHECK(zeros == PER_RANK && corrupt_count == 0);
        FAILS(rmastore_repair(NULL), HANDLE, "");
        sees_no_loss(NULL);
    }
    OK(rmastore_close(store));
}

// Of five ranks, three work, one replaces rank 1, and one is never needed.
static void spare(void) {
    rmastore_t *store, *state;
    MPI_Comm comm;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 2, .spares = 2), &store, &comm));
    OK(rmastore_sibling(store, CONFIG(.block_size = 8), &state));
    CHECK((comm == MPI_COMM_NULL) == (rank >= 3));
    if (rank < 3) {
        OK(submit(store, 1));
        OK(rmastore_submit(state, rank, mine, 8, NULL));
        OK(kill_and_recover(store, 1, &comm));
    } else {
        CHECK(rmastore_await(store, &comm) == (rank == 3 ? RMASTORE_OK : RMASTORE_ERR_RELEASED));
    }
    if (rank != 4) {
        const rmastore_range *share, *state_share;
        size_t count, state_count;
        int place;
        expect_one(rmastore_lost_ranks, store, 1);
        expect_one(rmastore_promoted_ranks, store, 3);
        OK(rmastore_share(store, &share, &count));
        OK(rmastore_share(state, &state_share, &state_count));
        CHECK(count == (rank == 3) && state_count == count);
        if (rank == 3) CHECK(share->first == PER_RANK && share->count == PER_RANK && state_share->first == 1 && state_share->count == 1);
        MPI_Comm_rank(comm, &place);
        CHECK(place == (rank == 3 ? 1 : rank));
        expect(store, RMASTORE_NEWEST, 0, 3 * PER_RANK, 1);
        OK(rmastore_repair(store));
        CHECK(rank != 3 || stats_of(store).repaired_bytes > 0);
    }
    OK(rmastore_close(store));
}

static void *load_everything(void *store) {
    expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 1);
    return NULL;
}

// Rank 0 loads on a second thread, while the holders stay outside MPI until it has.
static void background(const char *flag_file) {
    rmastore_t *store;
    MPI_Comm comm;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 2, .flags = RMASTORE_BACKGROUND_PROGRESS), &store, &comm));
    OK(submit(store, 1));
    OK(kill_and_recover(store, 1, &comm));
    if (rank == 0) {
        on_another_thread(load_everything, store);
        CHECK(stats_of(store).remote_bytes > 0 && fclose(fopen(flag_file, "w")) == 0);
    }
    while (access(flag_file, F_OK) != 0) usleep(1000);
    OK(rmastore_close(store));
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    int threads = strcmp(argv[1], "background") == 0;
    start_mpi(threads ? MPI_THREAD_MULTIPLE : MPI_THREAD_SINGLE);
    if (threads) background(argv[2]);
    else if (strcmp(argv[1], "loss") == 0) loss();
    else spare();
    CHECK(rmastore_damaged());
    OK(rmastore_finalize());
}
