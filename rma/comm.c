// Communicators, and what ULFM knows about them.
#include "binding.h"

static rma_result describe(rma_comm *out) {
    TRY(MPI_Comm_set_errhandler, out->handle, MPI_ERRORS_RETURN);
    TRY(MPI_Comm_rank, out->handle, &out->rank);
    TRY(MPI_Comm_size, out->handle, &out->size);
    out->fortran = MPI_Comm_c2f(out->handle);
    return RMA_OK;
}

rma_result rma_dup(MPI_Comm comm, rma_comm *out) {
    ENTER();
    TRY(MPI_Comm_dup, comm, &out->handle);
    return describe(out);
}

static rma_result adopt(MPI_Comm comm, rma_comm *out) {
    int relation;
    TRY(MPI_Comm_compare, comm, MPI_COMM_WORLD, &relation);
    TRY(MPI_Comm_dup, comm, &out->handle);
    if (relation != MPI_UNEQUAL) rma_whole_job_attached = true;
    return describe(out);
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
    code = MPI_Comm_create_group(comm, part, tag, &out->handle);
    MPI_Group_free(&part);
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPI_Comm_create_group") : describe(out);
}

rma_result rma_split(MPI_Comm comm, int color, int key, rma_comm *out) {
    ENTER();
    TRY(MPI_Comm_split, comm, color < 0 ? MPI_UNDEFINED : color, key, &out->handle);
    return color < 0 ? RMA_OK : describe(out);
}

rma_result rma_shrink(MPI_Comm comm, rma_comm *out) {
    ENTER();
    int code = rma_ulfm.shrink(comm, &out->handle);
    return code != MPI_SUCCESS ? RMA_FAIL(code, "MPIX_Comm_shrink") : describe(out);
}

rma_result rma_comm_free(MPI_Comm comm) {
    ENTER();
    TRY(MPI_Comm_free, &comm);
    return RMA_OK;
}

rma_result rma_members(MPI_Comm comm, int size, int *world_ranks) {
    ENTER();
    MPI_Group group, world;
    TRY(MPI_Comm_group, comm, &group);
    TRY(MPI_Comm_group, MPI_COMM_WORLD, &world);
    int code = MPI_SUCCESS;
    for (int rank = 0; rank < size && code == MPI_SUCCESS; rank++)
        code = MPI_Group_translate_ranks(group, 1, &rank, world, &world_ranks[rank]);
    MPI_Group_free(&group);
    MPI_Group_free(&world);
    return RMA_FAIL(code, "MPI_Group_translate_ranks");
}

rma_result rma_revoke(MPI_Comm comm) {
    ENTER();
    return rma_ulfm.on ? RMA_FAIL(rma_ulfm.revoke(comm), "MPIX_Comm_revoke") : RMA_OK;
}

rma_result rma_revoked(MPI_Comm comm, int *revoked) {
    ENTER();
    return rma_ulfm.on ? RMA_FAIL(rma_ulfm.is_revoked(comm, revoked), "MPIX_Comm_is_revoked") : RMA_OK;
}

// Sets dead[rank] for each rank of comm known to have failed. *count is how
// many are set already, which spares the work when nothing has changed.
rma_result rma_mark_failed(MPI_Comm comm, bool *dead, int *count) {
    if (!rma_ulfm.on) return RMA_OK;
    MPI_Group failed, whole;
    int size, code = rma_ulfm.get_failed(comm, &failed);
    if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPIX_Comm_get_failed");
    TRY(MPI_Group_size, failed, &size);
    if (size != *count) {
        TRY(MPI_Comm_group, comm, &whole);
        for (int i = 0, rank; i < size; i++)
            if (MPI_Group_translate_ranks(failed, 1, &i, whole, &rank) == MPI_SUCCESS && rank >= 0) dead[rank] = true;
        MPI_Group_free(&whole);
        *count = size;
    }
    if (failed != MPI_GROUP_EMPTY) MPI_Group_free(&failed);
    return RMA_OK;
}

rma_result rma_failed(MPI_Comm comm, bool *dead, int *count) {
    ENTER();
    return rma_mark_failed(comm, dead, count);
}
