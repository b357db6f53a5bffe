// Succeeds if a store opens, and the library's release is the argument.
#include <rmastore.h>

#include <string>

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    rmastore_config config{sizeof config, 8};
    rmastore_t *store;
    bool failed = rmastore_open(MPI_COMM_WORLD, &config, &store, nullptr) || rmastore_close(store) || rmastore_finalize();
    return failed || std::string(argv[1]) != rmastore_library_version();
}
