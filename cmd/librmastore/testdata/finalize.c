// Opens a store, closes it and ends, with nothing going wrong before the end.
#include "check.h"

int main(void) {
    rmastore_t *store;
    start_mpi(MPI_THREAD_SINGLE);
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, NULL));
    OK(rmastore_close(store));
    OK(rmastore_finalize());
}
