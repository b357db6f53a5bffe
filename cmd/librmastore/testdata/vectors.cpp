// Usage: vectors DIR
// Vectors are followed through swaps and growth, and resized by a restore.
#define OMPI_SKIP_MPICXX
#define MPICH_SKIP_MPICXX
#include <rmastore.h>

#include <cassert>

int main(int, char **argv) {
    MPI_Init(nullptr, nullptr);
    int rank;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    rmastore_options options = {sizeof options, nullptr, 0, argv[1], 0, 0, 0, RMASTORE_RETURN_ERRORS, {}};
    const std::vector<double> grown(5000 * rank, 0.5 + rank); // on rank 0 it has shrunk to nothing
    for (bool restart : {false, true}) {
        std::vector<double> own(3);
        std::vector<int> part(2, restart ? -1 : rank);
        assert(rmastore_begin_with(MPI_COMM_WORLD, &options) == RMASTORE_OK);
        rmastore_protect("own", own);
        rmastore_protect("part", part, RMASTORE_PART, 2 * (restart ? 1 - rank : rank));
        assert(rmastore_step() == RMASTORE_OK);
        if (restart) {
            assert(own == grown && part == std::vector<int>(2, 1 - rank));
        } else {
            std::vector<double>(grown).swap(own);
            rmastore_warn();
            assert(rmastore_save() == RMASTORE_ERR_STOPPED);
        }
        assert(rmastore_end() == RMASTORE_OK);
    }
    MPI_Finalize();
}
