/* Rank 0 reads 1 MiB from rank 1 while that sleeps outside MPI, and prints
 * whether the right bytes arrived before it woke. Only true RDMA or shared
 * memory can do that. Both ranks must be on one machine: they compare clocks. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { BYTES = 1 << 20, SLEEP_SECONDS = 3 };

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

static void get(void *into, int bytes, MPI_Win window) {
	MPI_Get(into, bytes, MPI_BYTE, 1, 0, bytes, MPI_BYTE, window);
	MPI_Win_flush(1, window);
}

int main(int argc, char **argv) {
	int rank;
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	unsigned char *mine = aligned_alloc(4096, BYTES), *got = calloc(BYTES, 1);
	for (int i = 0; i < BYTES; i++) mine[i] = (i + rank) % 251;
	MPI_Win window;
	MPI_Win_create(mine, BYTES, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &window);
	MPI_Win_lock_all(MPI_MODE_NOCHECK, window);
	if (rank == 0) get(got, 1, window); /* connecting takes both sides */
	MPI_Barrier(MPI_COMM_WORLD);

	if (rank == 1) sleep(SLEEP_SECONDS);
	if (rank == 0) {
		usleep(300000); /* until rank 1 has left the barrier */
		get(got, BYTES, window);
	}
	double finished = now(), woke = finished;
	MPI_Bcast(&woke, 1, MPI_DOUBLE, 1, MPI_COMM_WORLD);
	if (rank == 0) {
		int wrong = 0;
		for (int i = 0; i < BYTES; i++) wrong += got[i] != (i + 1) % 251;
		printf("%d wrong bytes, %s the target woke\n", wrong, finished < woke ? "before" : "after");
	}
	MPI_Win_unlock_all(window);
	MPI_Win_free(&window);
	return MPI_Finalize();
}
