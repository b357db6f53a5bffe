// The entry points for blocks: each admits its thread, converts MPI's handles, and calls Go.
#include "_cgo_export.h"

_Static_assert(sizeof(size_t) == 8, "lists of sizes are passed to Go as they are");

// Go sees a handle as the number that it is. Its exports cannot say const.
#define ON(store, function, ...) GO(function, (uintptr_t)(store), ##__VA_ARGS__)

// Outside these bounds even converting a handle makes MPI abort.
int need_mpi(void) {
    if (host_forked()) return refuse_child();
    int initialized, finalized;
    MPI_Initialized(&initialized);
    MPI_Finalized(&finalized);
    if (finalized) return fail(RMASTORE_ERR_MPI, "MPI has been finalised");
    return initialized ? RMASTORE_OK : fail(RMASTORE_ERR_MPI, "MPI is not initialised: call MPI_Init first");
}

// Passes code on, having given the caller the communicator if it wants it.
static int with_comm(int code, rmastore_t *store, MPI_Comm *comm) {
    return code || !comm ? code : rmastore_comm(store, comm);
}

int rmastore_open_fortran(MPI_Fint parent, const rmastore_config *config, rmastore_t **store) {
    if (store) *store = NULL;
    int code = need_mpi();
    if (code) return code;
    if (parent == MPI_Comm_c2f(MPI_COMM_NULL))
        return fail(RMASTORE_ERR_INVALID, "the communicator is MPI_COMM_NULL");
    uintptr_t id = 0;
    code = GO(goOpen, parent, MPI_Comm_c2f(MPI_COMM_SELF), (void *)config, store ? &id : NULL);
    if (store) *store = (rmastore_t *)id;
    return code;
}

int rmastore_open(MPI_Comm parent, const rmastore_config *config, rmastore_t **store, MPI_Comm *comm) {
    if (store) *store = NULL;
    if (comm) *comm = MPI_COMM_NULL;
    int code = need_mpi();
    if (code) return code;
    code = rmastore_open_fortran(MPI_Comm_c2f(parent ? parent : MPI_COMM_NULL), config, store);
    return code ? code : with_comm(code, *store, comm);
}

int rmastore_sibling(rmastore_t *store, const rmastore_config *config, rmastore_t **sibling) {
    uintptr_t id = 0;
    int code = ON(store, goSibling, (void *)config, sibling ? &id : NULL);
    if (sibling) *sibling = (rmastore_t *)id;
    return code;
}

int rmastore_comm_fortran(rmastore_t *store, MPI_Fint *comm) {
    int code = need_mpi();
    if (code) return code;
    if (comm) *comm = MPI_Comm_c2f(MPI_COMM_NULL);
    return ON(store, goComm, comm);
}

int rmastore_comm(rmastore_t *store, MPI_Comm *comm) {
    MPI_Fint handle;
    int code = rmastore_comm_fortran(store, comm ? &handle : NULL);
    if (comm) *comm = code ? MPI_COMM_NULL : MPI_Comm_f2c(handle);
    return code;
}

int rmastore_register_comm_fortran(rmastore_t *store, MPI_Fint comm) {
    int code = need_mpi();
    return code ? code : ON(store, goRegisterComm, comm);
}

int rmastore_register_comm(rmastore_t *store, MPI_Comm comm) {
    int code = need_mpi();
    return code ? code : ON(store, goRegisterComm, MPI_Comm_c2f(comm ? comm : MPI_COMM_NULL));
}

int rmastore_close(rmastore_t *store) { return ON(store, goClose); }

int rmastore_damaged(void) { return GO_OR(0, goDamaged); }

// Open MPI 5's MPI_ERR_PROC_FAILED, MPI_ERR_PROC_FAILED_PENDING and MPI_ERR_REVOKED.
// The library may have been built with the header of 4.1, which lacks them.
static bool means_death(int mpi_code) { return mpi_code >= 75 && mpi_code <= 77 && GO(goDetectsDeaths); }

int rmastore_finalize(void) {
    int code = need_mpi();
    if (code || (code = GO(goFinalize))) return code;
    if (GO(goEnded)) return RMASTORE_OK;
    code = MPI_Finalize(); // a death inside it costs the survivors nothing
    return code == MPI_SUCCESS || means_death(code) ? RMASTORE_OK : fail(RMASTORE_ERR_MPI, "MPI_Finalize failed");
}

int rmastore_submit(rmastore_t *store, uint64_t first, const void *data, size_t bytes, uint64_t *version) {
    return rmastore_submit_runs(store, &(rmastore_run){.first = first, .data = data, .bytes = bytes}, 1, version);
}

int rmastore_submit_runs(rmastore_t *store, const rmastore_run *runs, size_t count, uint64_t *version) {
    return ON(store, goSubmit, (void *)runs, count, version);
}

int rmastore_start(rmastore_t *store, const rmastore_run *runs, size_t count) {
    return ON(store, goStart, (void *)runs, count);
}

int rmastore_test(rmastore_t *store, int *done) { return ON(store, goTest, done); }

int rmastore_wait(rmastore_t *store, uint64_t *version) { return ON(store, goWait, version); }

int rmastore_load(rmastore_t *store, uint64_t version, const rmastore_range *ranges, size_t count, void *buffer,
                  size_t buffer_bytes) {
    return ON(store, goLoad, version, (void *)ranges, count, buffer, buffer_bytes);
}

int rmastore_sizes(rmastore_t *store, uint64_t version, const rmastore_range *ranges, size_t count, size_t *sizes,
                   size_t capacity) {
    return ON(store, goSizes, version, (void *)ranges, count, sizes, capacity);
}

int rmastore_progress(void) { return GO(goProgress); }

int rmastore_versions(rmastore_t *store, const rmastore_version **versions, size_t *count) {
    return ON(store, goVersions, (void *)versions, count);
}

int rmastore_get_redundancy(rmastore_t *store, uint64_t version, rmastore_redundancy *redundancy) {
    return ON(store, goRedundancy, version, redundancy);
}

int rmastore_owned(rmastore_t *store, const rmastore_range **ranges, size_t *count) {
    return ON(store, goOwned, (void *)ranges, count);
}

int rmastore_detects_deaths(void) { return GO_OR(0, goDetectsDeaths); }

int rmastore_agree(rmastore_t *store, int code) { return ON(store, goAgree, code); }

// The new communicator gets the error handler of the old.
int rmastore_recover(rmastore_t *store, const int *lost, size_t count, MPI_Comm *comm) {
    MPI_Comm current;
    MPI_Errhandler handler = MPI_ERRHANDLER_NULL;
    int code = rmastore_comm(store, &current);
    if (code || (code = ON(store, goMayCall))) return code;
    if (current != MPI_COMM_NULL) MPI_Comm_get_errhandler(current, &handler);
    code = with_comm(ON(store, goRecover, (void *)lost, count), store, &current);
    if (handler != MPI_ERRHANDLER_NULL) {
        if (!code) MPI_Comm_set_errhandler(current, handler);
        MPI_Errhandler_free(&handler);
    }
    if (comm && !code) *comm = current;
    return code;
}

int rmastore_await(rmastore_t *store, MPI_Comm *comm) { return with_comm(ON(store, goAwait), store, comm); }

int rmastore_share(rmastore_t *store, const rmastore_range **ranges, size_t *count) {
    return ON(store, goShare, (void *)ranges, count);
}

int rmastore_lost_ranks(rmastore_t *store, const int **ranks, size_t *count) {
    return ON(store, goLostRanks, (void *)ranks, count);
}

int rmastore_promoted_ranks(rmastore_t *store, const int **ranks, size_t *count) {
    return ON(store, goPromotedRanks, (void *)ranks, count);
}

int rmastore_repair(rmastore_t *store) { return ON(store, goRepair); }

int rmastore_scrub(rmastore_t *store, rmastore_scrub_report *report) { return ON(store, goScrub, report); }

int rmastore_spill(rmastore_t *store, uint64_t version) { return ON(store, goSpill, version); }

int rmastore_flush(rmastore_t *store) { return ON(store, goFlush); }

int rmastore_restore(rmastore_t *store, uint64_t *version, const char **skipped) {
    return ON(store, goRestore, version, (void *)skipped);
}

int rmastore_get_stats(rmastore_t *store, rmastore_stats *stats) { return ON(store, goStats, stats); }

const char *rmastore_library_version(void) { return GO_OR("unknown", goLibraryVersion); }
