// Bare MPI for the benchmark's baselines. Every function returns an MPI error code.
#include <mpi.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// A bare_transfer moves bytes between a place in a local buffer and one in a
// rank's window, or in a file.
typedef struct {
    int64_t local, remote;
    int32_t rank, bytes;
} bare_transfer;

typedef struct {
    MPI_Comm comm;
    MPI_Win win;
    void *memory;
} bare_window;

int bare_barrier(int comm);
int bare_maximum(int comm, double *value);

int bare_open(int comm, size_t bytes, bare_window *w);
int bare_put(const bare_window *w, const char *from, const bare_transfer *list, size_t count);
int bare_get(const bare_window *w, char *to, const bare_transfer *list, size_t count, int times);
int bare_close(bare_window *w);

int bare_swap(int comm, const char *from, const bare_transfer *sends, char *to, const bare_transfer *receives, int count);

int bare_file(int comm, const char *path, bool write, char *buffer, const bare_transfer *list, int count);
