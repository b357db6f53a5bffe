// Recovers in place: rank 1 dies, and a spare takes its private region.
#include "check.h"

static int compute(MPI_Comm comm) {
    int place, step = 0, sum = 0;
    MPI_Comm_rank(comm, &place);
    rmastore_protect("step", &step, sizeof step);
    rmastore_protect("sum", &sum, sizeof sum);
    for (int code, total; step < 9; step++) {
        if ((code = rmastore_step())) return code;
        if (rank == 1 && step == 5) raise(SIGKILL);
        if (MPI_Allreduce(&place, &total, 1, MPI_INT, MPI_SUM, comm)) return RMASTORE_ERR_RANK_FAILED;
        sum += total + place;
    }
    CHECK(sum == 9 * (3 + place));
    return RMASTORE_OK;
}

int main(void) {
    start_mpi(MPI_THREAD_SINGLE);
    rmastore_options options = {.struct_size = sizeof options, .every = "2", .spares = 2, .flags = RMASTORE_RETURN_ERRORS};
    int code = rmastore_begin_with(MPI_COMM_WORLD, &options), tries = 0;
    CHECK(code == (rank == 4 ? RMASTORE_ERR_RELEASED : RMASTORE_OK));
    for (int again = !code; again; tries++) {
        MPI_Comm comm;
        OK(rmastore_regions_comm(&comm));
        CHECK(rmastore_restarting() == (tries > 0 || rank == 3));
        OK(rmastore_settle(compute(comm), &again));
    }
    if (rank < 3) {
        rmastore_t *store;
        const int *lost;
        size_t count;
        OK(rmastore_regions_store(&store));
        OK(rmastore_lost_ranks(store, &lost, &count));
        CHECK(tries == 2 && count == 1 && lost[0] == 1);
    }
    if (!code) OK(rmastore_end());
    OK(rmastore_finalize());
}
