#include "comm.h"
#include "quirks.h"
#include "thread.h"
#include "tied.h"
#include "ulfm.h"

bool rma_whole_job_attached;

// MAKE is a call that makes a communicator.
#define MAKE(call)          \
    ({                      \
        rma_suspend_han();  \
        int made_ = (call); \
        rma_resume_han();   \
        made_;              \
    })

static rma_result describe(rma_comm *out) {
    TRY(MPI_Comm_set_errhandler, out->handle, MPI_ERRORS_RETURN);
    TRY(MPI_Comm_rank, out->handle, &out->rank);
    TRY(MPI_Comm_size, out->handle, &out->size);
    out->fortran = MPI_Comm_c2f(out->handle);
    return RMA_OK;
}

rma_result rma_dup(MPI_Comm comm, rma_comm *out) {
    ENTER();
    int code = MAKE(MPI_Comm_dup(comm, &out->handle));
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Comm_dup") : describe(out);
}

// A death can fail MPI_Comm_dup on some ranks only, for which the others would
// then wait on the copy. So all agree on the outcome.
static rma_result copy_on_all_or_none(MPI_Comm comm, rma_comm *out) {
    int code = MAKE(MPI_Comm_dup(comm, &out->handle)), all_made = code == MPI_SUCCESS;
    if (rma_ulfm.on) {
        MPI_Request request;
        int agreed = rma_ulfm.iagree(comm, &all_made, &request);
        if (agreed == MPI_SUCCESS) agreed = MPI_Wait(&request, MPI_STATUS_IGNORE);
        if (agreed != MPI_SUCCESS && !rma_means_death(agreed)) return RMA_FAIL(agreed, "MPIX_Comm_iagree");
        if (!all_made && (code == MPI_SUCCESS || agreed != MPI_SUCCESS)) code = RMA_DEAD;
    }
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Comm_dup") : describe(out);
}

// The host's error handler, which by default aborts, is set aside meanwhile.
static rma_result adopt(MPI_Comm comm, rma_comm *out) {
    int size, world_size;
    MPI_Errhandler handler;
    // MPI_Comm_compare would take the square of the ranks.
    TRY(MPI_Comm_size, comm, &size);
    TRY(MPI_Comm_size, MPI_COMM_WORLD, &world_size);
    TRY(MPI_Comm_rank, MPI_COMM_WORLD, &out->world_rank);
    out->whole_world = comm == MPI_COMM_WORLD;
    if (size == world_size && !rma_whole_job_attached) {
        rma_whole_job_attached = true;
        // All ranks of a communicator must choose alike. Only now is that so for
        // those that the host makes, and han can stay off for good.
        rma_suspend_han();
    }
    TRY(MPI_Comm_get_errhandler, comm, &handler);
    MPI_Comm_set_errhandler(comm, MPI_ERRORS_RETURN);
    rma_result result = copy_on_all_or_none(comm, out);
    MPI_Comm_set_errhandler(comm, handler);
    MPI_Errhandler_free(&handler);
    return result;
}

rma_result rma_world(rma_comm *out) {
    ENTER();
    return adopt(MPI_COMM_WORLD, out);
}

rma_result rma_attach(int fortran, rma_comm *out) {
    ENTER();
    int inter;
    MPI_Comm comm = MPI_Comm_f2c(fortran);
    if (comm == MPI_COMM_NULL || comm == (MPI_Comm)0) return RMA_FAIL(MPI_ERR_COMM, "MPI_Comm_f2c");
    TRY(MPI_Comm_test_inter, comm, &inter);
    if (inter) return RMA_FAIL(MPI_ERR_COMM, "MPI_Comm_test_inter");
    return adopt(comm, out);
}

rma_result rma_subset(MPI_Comm comm, const int *ranks, int count, int tag, rma_comm *out) {
    ENTER();
    MPI_Group whole, part;
    TRY(MPI_Comm_group, comm, &whole);
    int code = MPI_Group_incl(whole, count, ranks, &part);
    MPI_Group_free(&whole);
    if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPI_Group_incl");
    code = MAKE(MPI_Comm_create_group(comm, part, tag, &out->handle));
    MPI_Group_free(&part);
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Comm_create_group") : describe(out);
}

rma_result rma_split(MPI_Comm comm, int color, int key, rma_comm *out) {
    ENTER();
    int code = MAKE(MPI_Comm_split(comm, color < 0 ? MPI_UNDEFINED : color, key, &out->handle));
    if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPI_Comm_split");
    return color < 0 ? RMA_OK : describe(out);
}

rma_result rma_shrink(MPI_Comm comm, rma_comm *out) {
    ENTER();
    // A making that failed keeps its turn against every parent with a higher id. That
    // of MPI_COMM_SELF is lower, and a making that succeeds gives the turn up.
    MPI_Comm alone;
    if (rma_quirks.stuck_turn && MAKE(MPI_Comm_dup(MPI_COMM_SELF, &alone)) == MPI_SUCCESS) MPI_Comm_free(&alone);
    int code = MAKE(rma_ulfm.shrink(comm, &out->handle));
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPIX_Comm_shrink") : describe(out);
}

rma_result rma_comm_free(MPI_Comm comm) {
    ENTER();
    rma_end_ties(comm, false);
    TRY(MPI_Comm_free, &comm);
    return RMA_OK;
}

// A translation searches the whole of its second group, which here has one member.
rma_result rma_same_process(MPI_Comm a, int rank_in_a, MPI_Comm b, int rank_in_b, bool *same) {
    ENTER();
    MPI_Group of_a, of_b, one;
    TRY(MPI_Comm_group, a, &of_a);
    TRY(MPI_Comm_group, b, &of_b);
    TRY(MPI_Group_incl, of_b, 1, &rank_in_b, &one);
    int found = MPI_UNDEFINED, code = MPI_Group_translate_ranks(of_a, 1, &rank_in_a, one, &found);
    *same = found == 0;
    MPI_Group_free(&one);
    MPI_Group_free(&of_b);
    MPI_Group_free(&of_a);
    return RMA_FAIL(code, "MPI_Group_translate_ranks");
}

rma_result rma_tie(MPI_Comm comm, int fortran) {
    ENTER();
    MPI_Comm theirs = MPI_Comm_f2c(fortran);
    if (theirs == (MPI_Comm)0) return RMA_FAIL(MPI_ERR_COMM, "MPI_Comm_f2c");
    return theirs == MPI_COMM_NULL || !rma_ulfm.on ? RMA_OK : rma_add_tie(comm, theirs);
}

rma_result rma_revoke(MPI_Comm comm) {
    ENTER();
    rma_end_ties(comm, true);
    rma_listen_for_deaths(); // which the agreement that follows will wait for
    return rma_ulfm.on ? RMA_FAIL(rma_ulfm.revoke(comm), "MPIX_Comm_revoke") : RMA_OK;
}

rma_result rma_revoked(MPI_Comm comm, int *revoked) {
    ENTER();
    return rma_ulfm.on ? RMA_FAIL(rma_ulfm.is_revoked(comm, revoked), "MPIX_Comm_is_revoked") : RMA_OK;
}

rma_result rma_failed(MPI_Comm comm, bool *dead, int *heard) {
    ENTER();
    return rma_mark_failed(comm, dead, heard);
}
