#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "library.h"
#include "comm.h"
#include "drain.h"
#include "guard.h"
#include "quirks.h"
#include "signals.h"
#include "thread.h"
#include "ulfm.h"
#include "unreachable.h"
#include "window.h"

int rma_header(void) {
#if defined(OPEN_MPI)
    return RMA_OPEN_MPI_HEADER;
#elif defined(MPICH_VERSION)
    return RMA_MPICH_HEADER;
#else
    return RMA_OTHER_HEADER;
#endif
}

int rma_describe(int code, char *text) {
    int length, class = MPI_ERR_UNKNOWN;
    MPI_Error_string(code, text, &length);
    MPI_Error_class(code, &class);
    return class;
}

static int init_keeping_signals(int level, int *provided) {
    rma_note_handlers();
    sigset_t mask = rma_block_preemption();
    int code = MPI_Init_thread(NULL, NULL, level, provided);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    if (rma_quirks.fault_signals) rma_restore_handlers();
    return code;
}

// meet_at_hydra is a barrier in which MPI makes no progress: that of PMI 1, on
// the socket that Hydra gives each rank. It reports false if there is none.
static bool meet_at_hydra(void) {
    static const char request[] = "cmd=barrier_in\n";
    const char *number = getenv("PMI_FD");
    if (!number || !getenv("MPI_LOCALNRANKS")) return false;
    int socket = atoi(number);
    if (TEMP_FAILURE_RETRY(send(socket, request, sizeof request - 1, MSG_NOSIGNAL)) < 0) return false;
    for (char answer = 0; answer != '\n';) {
        if (TEMP_FAILURE_RETRY(read(socket, &answer, 1)) != 1) return false;
    }
    return true;
}

// greet_all sends a byte each way between every two ranks, unless they are many.
static void greet_all(void) {
    enum { MOST = 256 };
    int size, ones[MOST], places[MOST];
    char out[MOST] = {0}, in[MOST];
    if (MPI_Comm_size(MPI_COMM_WORLD, &size) != MPI_SUCCESS || size > MOST) return;
    for (int i = 0; i < size; i++) ones[i] = 1, places[i] = i;
    MPI_Alltoallv(out, ones, places, MPI_BYTE, in, ones, places, MPI_BYTE, MPI_COMM_WORLD);
}

// As it ends, MPICH flushes its UCX connections and then waits for the other
// ranks without serving them. Over TCP, a rank that answers such a flush before
// it has sent its own never gets an answer, nor does one whose peer has nothing
// to flush. So all get something to flush, and no rank goes on until all have
// left their last call, or where that cannot be known, have had time to.
static void fall_silent(void) {
    if (rma_whole_job_attached) {
        MPI_Barrier(MPI_COMM_WORLD);
        greet_all();
        if (meet_at_hydra()) return;
    }
    struct timespec pause = {.tv_nsec = 50 * 1000 * 1000};
    while (nanosleep(&pause, &pause) != 0) continue;
}

static int on_finalize(MPI_Comm comm, int key, void *value, void *state) {
    rma_dismiss();
    // MPICH aborts if it ends with a window open. Since it survives no death,
    // the ranks that a store had to leave a window open for are all here.
    if (rma_quirks.open_windows) rma_free_all_windows();
    if (rma_quirks.ucx_finalize) fall_silent();
    return MPI_SUCCESS;
}

rma_result rma_start(int level, bool owns_signals, rma_library *library) {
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
    TRY(MPI_Comm_size, MPI_COMM_WORLD, &library->world_size);
    TRY(MPI_Get_processor_name, library->host, &length);
    rma_find_ulfm();
    rma_quirks.han &= rma_ulfm.on;
    if (rma_quirks.hydra_signal && owns_signals) rma_restore_usr1();
    if (rma_quirks.sigpipe) rma_tolerate_sigpipe();
    if ((rma_quirks.tcp_crash || rma_quirks.revoke_crash) && rma_ulfm.on) rma_guard();
    if (rma_quirks.loose_buffers && rma_ulfm.on) rma_drain_failed_requests();
    if (rma_quirks.dead_retry && rma_ulfm.on) rma_drop_unreachable();
    library->started = !initialized;
    library->ulfm = rma_ulfm.on;
    rma_admit(library->level);
    return RMA_OK;
}

rma_result rma_finalize(void) {
    rma_result allowed = rma_check();
    if (allowed.code) return allowed;
    rma_dismiss();
    TRY(MPI_Finalize);
    return RMA_OK;
}

static void wait_until(MPI_Request *request, int64_t deadline) {
    enum { TESTS_A_NAP = 16, NAP_NS = 200 * 1000 };
    for (int done = 0, tests = 1; MPI_Test(request, &done, MPI_STATUS_IGNORE) == MPI_SUCCESS && !done; tests++) {
        if (tests % TESTS_A_NAP) continue;
        if (rma_now_ns() >= deadline) return;
        nanosleep(&(struct timespec){.tv_nsec = NAP_NS}, NULL);
    }
}

// Stands in for MPI_Finalize: it serves MPI until the other survivors are here
// too, and so have received all that they are going to. Under ULFM those are
// the whole job's. A rank that knows of no death is in MPI_Finalize instead,
// whose first step is an agreement on the same communicator. Without ULFM they
// are the ranks of comms.
rma_result rma_linger(const MPI_Comm *comms, int count, int64_t limit_ns) {
    static int flags = 1; // MPI may write here after the limit
    rma_result allowed = rma_check();
    if (allowed.code) return allowed;
    rma_dismiss();
    int64_t deadline = rma_now_ns() + limit_ns;
    MPI_Request requests[count + 1];
    int started = 0;
    if (rma_ulfm.on) {
        MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
        started += rma_ulfm.iagree(MPI_COMM_WORLD, &flags, requests) == MPI_SUCCESS;
    }
    for (int i = 0; i < count; i++) started += MPI_Ibarrier(comms[i], &requests[started]) == MPI_SUCCESS;
    for (int i = 0; i < started; i++) wait_until(&requests[i], deadline);
    return RMA_OK;
}

void rma_abort(int status) {
    if (rma_check().code == 0) {
        rma_dismiss();
        MPI_Abort(MPI_COMM_WORLD, status);
    }
}
