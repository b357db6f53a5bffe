// Times rank 0's gets from rank 1, in batches, as the store makes them.
// Usage: bulk flush|testsome|test GET_BYTES GETS_PER_BATCH
// For each line of input it prints the median nanoseconds per get.

#define _GNU_SOURCE
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { ARENA_BYTES = 16 << 20, MAX_BATCH = 64, GETS = 64, LOADS = 101 };

static char *arena(void) {
	char *memory = aligned_alloc(2 << 20, ARENA_BYTES);
	madvise(memory, ARENA_BYTES, MADV_HUGEPAGE);
	return memset(memory, 1, ARENA_BYTES);
}

static void load(const char *style, char *to, int bytes, int batch, MPI_Win window) {
	int flush = !strcmp(style, "flush"), some = !strcmp(style, "testsome");
	MPI_Request requests[MAX_BATCH];
	for (long first = 0; first < GETS; first += batch) {
		for (int i = 0; i < batch; i++) {
			long at = (first + i) * bytes;
			if (flush)
				MPI_Get(to + at, bytes, MPI_BYTE, 1, at, bytes, MPI_BYTE, window);
			else
				MPI_Rget(to + at, bytes, MPI_BYTE, 1, at, bytes, MPI_BYTE, window, &requests[i]);
		}
		if (flush)
			MPI_Win_flush_local(1, window);
		for (int left = flush ? 0 : batch, done, which[MAX_BATCH]; left > 0; left -= done) {
			if (some)
				MPI_Testsome(batch, requests, &done, which, MPI_STATUSES_IGNORE);
			else
				MPI_Test(&requests[batch - left], &done, MPI_STATUS_IGNORE);
		}
	}
}

static int ascending(const void *a, const void *b) {
	return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

int main(int argc, char **argv) {
	int rank;
	MPI_Win window;
	MPI_Request finished;
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Win_create(arena(), ARENA_BYTES, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &window);
	MPI_Win_lock_all(MPI_MODE_NOCHECK, window);
	char *to = arena(), line[16];
	while (rank == 0 && fgets(line, sizeof line, stdin)) {
		double seconds[LOADS];
		for (int i = 0; i < LOADS; i++) {
			double start = MPI_Wtime();
			load(argv[1], to, atoi(argv[2]), atoi(argv[3]), window);
			seconds[i] = MPI_Wtime() - start;
		}
		qsort(seconds, LOADS, sizeof *seconds, ascending);
		printf("%f\n", seconds[LOADS / 2] * 1e9 / GETS);
		fflush(stdout);
	}
	MPI_Ibarrier(MPI_COMM_WORLD, &finished);
	for (int done = 0; !done; usleep(5000)) // leaves the cores to rank 0 and the tracer
		MPI_Test(&finished, &done, MPI_STATUS_IGNORE);
	MPI_Win_unlock_all(window);
	MPI_Win_free(&window);
	return MPI_Finalize();
}
