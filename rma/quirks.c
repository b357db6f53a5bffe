// The workarounds that read or change a setting of Open MPI after MPI_Init. They
// use the setting's variable itself. MPI_T could not set all of them, and loads
// every component as it starts.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "quirks.h"

rma_quirk_set rma_quirks;

// Returns where an MCA parameter is kept, or NULL if its component is not loaded.
static void *parameter(const char *name) {
    int (*find)(const char *, int *) = dlsym(RTLD_DEFAULT, "mca_base_var_find_by_name");
    int (*get)(int, const void *, void *, const char **) = dlsym(RTLD_DEFAULT, "mca_base_var_get_value");
    int index;
    void *place = NULL;
    return find && get && find(name, &index) == 0 && get(index, &place, NULL, NULL) == 0 ? place : NULL;
}

size_t rma_class_bytes(const char *name) {
    const struct { // opal_class_t
        void *name, *parent, *construct, *destruct;
        int initialized, depth;
        void *constructors, *destructors;
        size_t bytes;
    } *class = dlsym(RTLD_DEFAULT, name);
    return class && class->bytes <= 1024 ? class->bytes : 0;
}

static pthread_mutex_t han_mutex = PTHREAD_MUTEX_INITIALIZER;
static int *han_priority, usual_han_priority, han_suspensions;

// With a negative priority, han declines every new communicator.
void rma_suspend_han(void) {
    if (!rma_quirks.han) return;
    pthread_mutex_lock(&han_mutex);
    if (han_suspensions++ == 0 && (han_priority = parameter("coll_han_priority"))) {
        usual_han_priority = *han_priority;
        *han_priority = -1;
    }
    pthread_mutex_unlock(&han_mutex);
}

void rma_resume_han(void) {
    if (!rma_quirks.han) return;
    pthread_mutex_lock(&han_mutex);
    if (--han_suspensions == 0 && han_priority) *han_priority = usual_han_priority;
    pthread_mutex_unlock(&han_mutex);
}

static char **backing_directory, *usual_directory, own_directory[PATH_MAX];

// If no directory can be made, the window takes its chance in the usual one.
void rma_begin_window_directory(void) {
    char **place = rma_quirks.window_file ? parameter("osc_rdma_backing_directory") : NULL;
    if (!place || !*place) return;
    int length = snprintf(own_directory, sizeof own_directory, "%s/osc_rdma.XXXXXX", *place);
    if (length >= (int)sizeof own_directory || !mkdtemp(own_directory)) return;
    backing_directory = place, usual_directory = *place;
    *place = own_directory;
}

// MPI has unlinked its file by now.
void rma_end_window_directory(void) {
    if (!backing_directory) return;
    *backing_directory = usual_directory;
    backing_directory = NULL;
    rmdir(own_directory);
}

int rma_tcp_get_bytes(void) {
    enum { HEADER_BYTES = 128, PAGE_BYTES = 4096, MOST_BYTES = 256 << 10 };
    const size_t *fragment = rma_quirks.tcp_fragments ? parameter("btl_tcp_max_send_size") : NULL;
    if (!fragment || *fragment < HEADER_BYTES + PAGE_BYTES) return 0;
    size_t bytes = (*fragment - HEADER_BYTES) / PAGE_BYTES * PAGE_BYTES;
    return bytes < MOST_BYTES ? bytes : MOST_BYTES;
}
