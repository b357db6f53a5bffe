// Preloaded, this kills rank 1 at the barrier inside Open MPI 5's MPI_Finalize.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

int ompi_coll_base_barrier_intra_doublering(void *comm, void *module) {
    if (atoi(getenv("PMIX_RANK")) == 1) {
        usleep(50 * 1000); // the others are in the barrier by then
        raise(SIGKILL);
    }
    int (*barrier)(void *, void *) = dlsym(RTLD_NEXT, __func__);
    return barrier(comm, module);
}
