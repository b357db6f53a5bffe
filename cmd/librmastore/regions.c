// The entry points for regions, and how their errors end the job.
#include <signal.h>
#include <unistd.h>

#include "_cgo_export.h"

// How long a job that is ending may wait for its other ranks, and for MPI.
enum { ENDING_SECONDS = 60 };

// These outlast rmastore_end, for the sake of calls that come too late.
static bool returns_errors;
static bool speaker;   // whether this rank reports errors that all have
static bool whole_job; // whether the regions' communicator has every rank

static volatile sig_atomic_t ending_status;

static void stop_waiting(int number) {
    (void)number;
    _exit(ending_status);
}

static void abort_job(int status) {
    fflush(NULL);
    if (need_mpi() == RMASTORE_OK) MPI_Abort(MPI_COMM_WORLD, status);
    _exit(status);
}

int checked(int code) {
    if (code == RMASTORE_OK || returns_errors) return code;
    fprintf(stderr, "rmastore: %s\n", rmastore_message());
    if (code != RMASTORE_ERR_RANK_FAILED) abort_job(EXIT_FAILURE);
    fflush(NULL); // whoever restarts the job must see the death, and not an abort
    _exit(EXIT_FAILURE);
}

// checked for a collective call, whose error all ranks have unless MPI is in trouble.
static int checked_together(int code) {
    switch (returns_errors ? RMASTORE_OK : code) {
    case RMASTORE_OK:
    case RMASTORE_ERR_RANK_FAILED:
    case RMASTORE_ERR_HANDLE:
    case RMASTORE_ERR_THREAD:
    case RMASTORE_ERR_MPI: return checked(code);
    case RMASTORE_ERR_STOPPED: ending_status = RMASTORE_EXIT_STOPPED; break;
    case RMASTORE_ERR_RELEASED: ending_status = EXIT_SUCCESS; break;
    default:
        ending_status = EXIT_FAILURE;
        if (speaker) fprintf(stderr, "rmastore: %s\n", rmastore_message());
    }
    fflush(NULL);
    signal(SIGALRM, stop_waiting);
    alarm(ENDING_SECONDS);
    GO(goEnd, true); // which also waits until the speaker has spoken
    if (!whole_job && code != RMASTORE_ERR_RELEASED) abort_job(ending_status);
    rmastore_finalize();
    exit(ending_status);
}

// Takes the flags, which decide how even the first error is reported.
static int prepare(const rmastore_options *options) {
    if (GO_OR(0, goBegun)) return fail(RMASTORE_ERR_INVALID, "rmastore_begin was called twice, with no rmastore_end between");
    returns_errors = options && options->flags & RMASTORE_RETURN_ERRORS;
    return need_mpi();
}

int rmastore_begin_fortran(MPI_Fint comm, const rmastore_options *options) {
    int code = prepare(options), rank, ranks, all;
    if (!code && comm == MPI_Comm_c2f(MPI_COMM_NULL)) code = fail(RMASTORE_ERR_INVALID, "the communicator is MPI_COMM_NULL");
    if (code) return checked(code);
    MPI_Comm_rank(MPI_Comm_f2c(comm), &rank);
    MPI_Comm_size(MPI_Comm_f2c(comm), &ranks);
    MPI_Comm_size(MPI_COMM_WORLD, &all);
    speaker = rank == 0, whole_job = ranks == all;
    if (!options || !(options->flags & RMASTORE_NO_SIGNALS)) warning_listen();
    code = checked_together(GO(goBegin, comm, (void *)options));
    if (code) warning_release();
    return code;
}

int rmastore_begin_with(MPI_Comm comm, const rmastore_options *options) {
    int code = prepare(options);
    return code ? checked(code) : rmastore_begin_fortran(MPI_Comm_c2f(comm ? comm : MPI_COMM_NULL), options);
}

int rmastore_begin(MPI_Comm comm) { return rmastore_begin_with(comm, NULL); }

static int end(bool leave) {
    int code = need_mpi();
    if (!code && !GO(goBegun)) code = fail(RMASTORE_ERR_HANDLE, "there is no rmastore_begin for this end");
    if (!code) code = checked_together(GO(goEnd, leave));
    if (code != RMASTORE_ERR_THREAD) warning_release();
    return checked(code);
}

int rmastore_end(void) { return end(false); }

int rmastore_leave(void) { return end(true); }

int rmastore_protect_as(const char *name, void *data, size_t bytes, uint64_t offset, int flags) {
    return checked(GO(goProtect, (char *)name, data, bytes, offset, flags));
}

int rmastore_protect(const char *name, void *data, size_t bytes) { return rmastore_protect_as(name, data, bytes, 0, 0); }

int rmastore_protect_shared(const char *name, void *data, size_t bytes) {
    return rmastore_protect_as(name, data, bytes, 0, RMASTORE_SHARED);
}

int rmastore_protect_part(const char *name, void *data, size_t bytes, uint64_t offset) {
    return rmastore_protect_as(name, data, bytes, offset, RMASTORE_PART);
}

int rmastore_protect_static(const char *name, void *data, size_t bytes) {
    return rmastore_protect_as(name, data, bytes, 0, RMASTORE_STATIC);
}

int rmastore_protect_movable(const char *name, rmastore_locator locate, void *object, uint64_t offset, int flags) {
    return checked(GO(goProtectMovable, (char *)name, locate, object, offset, flags));
}

void *call_locator(rmastore_locator locate, void *object, size_t *bytes, int resize) { return locate(object, bytes, resize); }

int rmastore_unprotect(const char *name) { return checked(GO(goUnprotect, (char *)name)); }

int rmastore_step(void) { return checked_together(GO(goStep)); }

int rmastore_save(void) { return checked_together(GO(goSave)); }

int rmastore_resume(void) { return checked_together(GO(goResume)); }

int rmastore_due(void) {
    int due = 0;
    checked_together(GO(goDue, &due));
    return due;
}

int rmastore_restarting(void) {
    int restarting = 0;
    checked(GO(goRestarting, &restarting));
    return restarting;
}

size_t rmastore_saved_size(const char *name, size_t otherwise) {
    checked(GO(goSavedSize, (char *)name, &otherwise));
    return otherwise;
}

int rmastore_write(const char *name, const void *data, size_t bytes) { return checked(GO(goWrite, (char *)name, (void *)data, bytes)); }

int rmastore_read(const char *name, void *data, size_t bytes) { return checked(GO(goRead, (char *)name, data, bytes)); }

int rmastore_settle(int code, int *again) {
    if (!again) return checked(fail(RMASTORE_ERR_INVALID, "again is NULL"));
    *again = 0;
    return checked(GO(goSettle, code, again));
}

int rmastore_regions_store(rmastore_t **store) {
    uintptr_t id = 0;
    int code = GO(goRegionsStore, store ? &id : NULL);
    if (store) *store = (rmastore_t *)id;
    return checked(code);
}

int rmastore_regions_comm_fortran(MPI_Fint *comm) {
    rmastore_t *store;
    int code = rmastore_regions_store(&store);
    return code ? code : checked(rmastore_comm_fortran(store, comm));
}

int rmastore_regions_comm(MPI_Comm *comm) {
    rmastore_t *store;
    int code = rmastore_regions_store(&store);
    return code ? code : checked(rmastore_comm(store, comm));
}

// The standard fixes the first members of a descriptor, whatever the compiler.
size_t rmastore_element_bytes_fortran(const void *descriptor) {
    const struct {
        void *base_addr;
        size_t elem_len;
    } *start = descriptor;
    return start->elem_len;
}
