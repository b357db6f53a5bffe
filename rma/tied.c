#define _GNU_SOURCE
#include <pthread.h>
#include <stdlib.h>

#include "tied.h"
#include "ulfm.h"

typedef struct tie {
    MPI_Comm ours, theirs;
    struct tie *next;
} tie;

static tie *ties;
static int key = MPI_KEYVAL_INVALID;
// Revoking can run the host's error handler, which may free a communicator.
static pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

// Removes one tie of comm, on either side, and returns its other side.
static MPI_Comm take(MPI_Comm comm, bool is_ours) {
    for (tie **link = &ties, *t; (t = *link); link = &t->next) {
        if ((is_ours ? t->ours : t->theirs) != comm) continue;
        MPI_Comm other = is_ours ? t->theirs : t->ours;
        *link = t->next;
        free(t);
        return other;
    }
    return MPI_COMM_NULL;
}

// MPI calls this as the host frees a communicator, whose handle it may then reuse.
static int on_free(MPI_Comm theirs, int key, void *value, void *state) {
    pthread_mutex_lock(&mutex);
    while (take(theirs, false) != MPI_COMM_NULL) continue;
    pthread_mutex_unlock(&mutex);
    return MPI_SUCCESS;
}

static rma_result add(MPI_Comm ours, MPI_Comm theirs) {
    for (tie *t = ties; t; t = t->next)
        if (t->ours == ours && t->theirs == theirs) return RMA_OK;
    void *value;
    int watched;
    if (key == MPI_KEYVAL_INVALID) TRY(MPI_Comm_create_keyval, MPI_COMM_NULL_COPY_FN, on_free, &key, NULL);
    TRY(MPI_Comm_get_attr, theirs, key, &value, &watched);
    if (!watched) TRY(MPI_Comm_set_attr, theirs, key, NULL);
    tie *t = malloc(sizeof *t);
    if (!t) return RMA_FAIL(RMA_NO_MEMORY, "malloc");
    *t = (tie){ours, theirs, ties};
    ties = t;
    return RMA_OK;
}

// With MPI's default handler, the revocation would abort the job.
static rma_result make_survivable(MPI_Comm ours, MPI_Comm theirs) {
    MPI_Errhandler handler;
    TRY(MPI_Comm_get_errhandler, theirs, &handler);
    bool fatal = handler == MPI_ERRORS_ARE_FATAL;
    MPI_Errhandler_free(&handler);
    if (!fatal) return RMA_OK;
    TRY(MPI_Comm_get_errhandler, ours, &handler);
    int code = MPI_Comm_set_errhandler(theirs, handler);
    MPI_Errhandler_free(&handler);
    return RMA_FAIL(code, "MPI_Comm_set_errhandler");
}

rma_result rma_add_tie(MPI_Comm ours, MPI_Comm theirs) {
    pthread_mutex_lock(&mutex);
    rma_result result = add(ours, theirs);
    pthread_mutex_unlock(&mutex);
    return result.code ? result : make_survivable(ours, theirs);
}

void rma_end_ties(MPI_Comm ours, bool revoke) {
    pthread_mutex_lock(&mutex);
    for (MPI_Comm theirs; (theirs = take(ours, true)) != MPI_COMM_NULL;)
        if (revoke) rma_ulfm.revoke(theirs);
    pthread_mutex_unlock(&mutex);
}
