// Prints what rmastore_open says, for a test that starts it with the wrong launcher.
#include "check.h"

int main(void) {
    rmastore_t *store;
    start_mpi(MPI_THREAD_SINGLE);
    CHECK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL) == RMASTORE_ERR_MPI && !store);
    puts(rmastore_message());
    OK(rmastore_finalize());
}
