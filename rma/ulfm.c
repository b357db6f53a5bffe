#define _GNU_SOURCE
#include <dlfcn.h>

#include "ulfm.h"
#include "quirks.h"

rma_ulfm_calls rma_ulfm;

// Open MPI's own group of every process that this one knows to be dead.
static const volatile MPI_Group *all_failed;
static void (*add_event_user)(void), (*remove_event_user)(void);

void rma_find_ulfm(void) {
    const bool *enabled = dlsym(RTLD_DEFAULT, "ompi_ftmpi_enabled");
    rma_ulfm.revoke = dlsym(RTLD_DEFAULT, "MPIX_Comm_revoke");
    rma_ulfm.is_revoked = dlsym(RTLD_DEFAULT, "MPIX_Comm_is_revoked");
    rma_ulfm.shrink = dlsym(RTLD_DEFAULT, "MPIX_Comm_shrink");
    rma_ulfm.iagree = dlsym(RTLD_DEFAULT, "MPIX_Comm_iagree");
    rma_ulfm.get_failed = dlsym(RTLD_DEFAULT, "MPIX_Comm_get_failed");
    all_failed = dlsym(RTLD_DEFAULT, "ompi_group_all_failed_procs");
    rma_ulfm.on = enabled && *enabled && rma_ulfm.revoke && rma_ulfm.is_revoked && rma_ulfm.shrink &&
                  rma_ulfm.iagree && rma_ulfm.get_failed;
    if (!rma_ulfm.on || !rma_quirks.event_tick) return;
    add_event_user = dlsym(RTLD_DEFAULT, "opal_progress_event_users_increment");
    remove_event_user = dlsym(RTLD_DEFAULT, "opal_progress_event_users_decrement");
}

// A new user of Open MPI's event loop makes its next turn due at once.
void rma_listen_for_deaths(void) {
    if (add_event_user && remove_event_user) add_event_user(), remove_event_user();
}

// Open MPI 5's MPI_ERR_PROC_FAILED, MPI_ERR_PROC_FAILED_PENDING and
// MPI_ERR_REVOKED, which the header of 4.1 does not have.
enum { FIRST_ULFM_CLASS = 75, LAST_ULFM_CLASS = 77 };

bool rma_means_death(int code) {
    int class;
    return rma_ulfm.on && code > 0 && MPI_Error_class(code, &class) == MPI_SUCCESS && class >= FIRST_ULFM_CLASS &&
           class <= LAST_ULFM_CLASS;
}

// If another thread hears of a death just now, the count may be wrong this once.
int rma_deaths_heard(void) {
    int count = 0;
    if (rma_ulfm.on && (!all_failed || MPI_Group_size(*all_failed, &count) != MPI_SUCCESS)) return -1;
    return count;
}

// Asking MPI takes the dead times the ranks of comm, so it is asked only after a new death.
rma_result rma_mark_failed(MPI_Comm comm, bool *dead, int *heard) {
    int now = rma_deaths_heard();
    if (now == *heard) return RMA_OK;
    MPI_Group failed, whole;
    int size, code = rma_ulfm.get_failed(comm, &failed);
    if (code != MPI_SUCCESS) return RMA_FAIL(code, "MPIX_Comm_get_failed");
    TRY(MPI_Group_size, failed, &size);
    if (now < 0) now = size;
    if (now != *heard) {
        TRY(MPI_Comm_group, comm, &whole);
        for (int i = 0, rank; i < size; i++)
            if (MPI_Group_translate_ranks(failed, 1, &i, whole, &rank) == MPI_SUCCESS && rank >= 0) dead[rank] = true;
        MPI_Group_free(&whole);
        *heard = now;
    }
    if (failed != MPI_GROUP_EMPTY) MPI_Group_free(&failed);
    return RMA_OK;
}
