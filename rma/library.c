// Starting and ending MPI, and what differs between implementations.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <time.h>

#include "binding.h"

rma_ulfm_calls rma_ulfm;

bool rma_is_open_mpi(void) {
#ifdef OPEN_MPI
    return true;
#else
    return false;
#endif
}

static void find_ulfm(void) {
    const bool *enabled = dlsym(RTLD_DEFAULT, "ompi_ftmpi_enabled");
    rma_ulfm.revoke = dlsym(RTLD_DEFAULT, "MPIX_Comm_revoke");
    rma_ulfm.is_revoked = dlsym(RTLD_DEFAULT, "MPIX_Comm_is_revoked");
    rma_ulfm.shrink = dlsym(RTLD_DEFAULT, "MPIX_Comm_shrink");
    rma_ulfm.iagree = dlsym(RTLD_DEFAULT, "MPIX_Comm_iagree");
    rma_ulfm.get_failed = dlsym(RTLD_DEFAULT, "MPIX_Comm_get_failed");
    rma_ulfm.on = enabled && *enabled && rma_ulfm.revoke && rma_ulfm.is_revoked && rma_ulfm.shrink &&
                  rma_ulfm.iagree && rma_ulfm.get_failed;
}

// Open MPI 5's MPI_ERR_PROC_FAILED, MPI_ERR_PROC_FAILED_PENDING and
// MPI_ERR_REVOKED, which the header of 4.1 does not have.
enum { FIRST_ULFM_CLASS = 75, LAST_ULFM_CLASS = 77 };

bool rma_means_death(int code) {
    int class;
    return rma_ulfm.on && code > 0 && MPI_Error_class(code, &class) == MPI_SUCCESS && class >= FIRST_ULFM_CLASS &&
           class <= LAST_ULFM_CLASS;
}

int rma_describe(int code, char *text) {
    int length, class = MPI_ERR_UNKNOWN;
    MPI_Error_string(code, text, &length);
    MPI_Error_class(code, &class);
    return class;
}

// UCX and PSM2 take over fault signals as they load, which would turn a Go
// panic into an abort. Go's preemption signal can interrupt registration.
static int init_keeping_signals(int level, int *provided) {
    static const int kept[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGHUP, SIGINT, SIGTERM};
    enum { KEPT = sizeof kept / sizeof *kept };
    struct sigaction handlers[KEPT];
    sigset_t preemption, mask;
    for (int i = 0; i < KEPT; i++) sigaction(kept[i], NULL, &handlers[i]);
    sigemptyset(&preemption);
    sigaddset(&preemption, SIGURG);
    pthread_sigmask(SIG_BLOCK, &preemption, &mask);
    int code = MPI_Init_thread(NULL, NULL, level, provided);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    for (int i = 0; i < KEPT; i++) sigaction(kept[i], &handlers[i], NULL);
    return code;
}

static bool mpich_over_ucx;
bool rma_whole_job_attached;

// As it ends, MPICH flushes its UCX connections and then waits for the other
// ranks without serving them. Over TCP, a rank that answers such a flush before
// it has sent its own never gets an answer. So no rank goes on until all have
// had time to leave their last call.
static void fall_silent(void) {
    if (rma_whole_job_attached) MPI_Barrier(MPI_COMM_WORLD);
    struct timespec pause = {.tv_nsec = 50 * 1000 * 1000};
    while (nanosleep(&pause, &pause) != 0) continue;
}

static int on_finalize(MPI_Comm comm, int key, void *value, void *state) {
    rma_dismiss();
    // MPICH aborts if it ends with a window open. Since it survives no death,
    // the ranks that a store had to leave a window open for are all here.
    if (!rma_is_open_mpi()) rma_free_all_windows();
    if (mpich_over_ucx) fall_silent();
    return MPI_SUCCESS;
}

rma_result rma_start(int level, rma_library *library) {
    int initialized, finalized, is_main, length, key;
    TRY(MPI_Finalized, &finalized);
    if (finalized) return RMA_FAIL(RMA_NOT_RUNNING, NULL);
    TRY(MPI_Initialized, &initialized);
    if (initialized) {
        TRY(MPI_Query_thread, &library->level);
        TRY(MPI_Is_thread_main, &is_main);
        if (!is_main && library->level < MPI_THREAD_SERIALIZED) return RMA_FAIL(RMA_WRONG_THREAD, NULL);
    } else {
        int code = init_keeping_signals(level, &library->level);
        if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPI_Init_thread");
        TRY(MPI_Comm_set_errhandler, MPI_COMM_WORLD, MPI_ERRORS_RETURN);
        TRY(MPI_Comm_set_errhandler, MPI_COMM_SELF, MPI_ERRORS_RETURN);
    }
    // MPI deletes the attributes of MPI_COMM_SELF first of all when it ends.
    TRY(MPI_Comm_create_keyval, MPI_COMM_NULL_COPY_FN, on_finalize, &key, NULL);
    TRY(MPI_Comm_set_attr, MPI_COMM_SELF, key, NULL);
    TRY(MPI_Get_library_version, library->version, &length);
    TRY(MPI_Get_processor_name, library->host, &length);
    find_ulfm();
    mpich_over_ucx = strstr(library->version, "ch4:ucx");
    library->started = !initialized;
    library->ulfm = rma_ulfm.on;
    rma_admit(library->level);
    return RMA_OK;
}

rma_result rma_finalize(bool call_mpi) {
    rma_result allowed = rma_check();
    if (allowed.code) return allowed;
    rma_dismiss();
    if (call_mpi) TRY(MPI_Finalize);
    return RMA_OK;
}

void rma_abort(int status) {
    if (rma_check().code == 0) {
        rma_dismiss();
        MPI_Abort(MPI_COMM_WORLD, status);
    }
}
