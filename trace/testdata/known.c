// Makes transfers whose counts the tests know. Usage: known SCENE [DIR]
// With DIR, each rank creates DIR/ready.RANK and waits for DIR/go first.

#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { WINDOW_BYTES = 1 << 20, PAUSE_US = 200000 };

static int rank, ranks, next;
static char buffer[WINDOW_BYTES];
static MPI_Win window;

static MPI_Win open_window(MPI_Comm comm) {
	MPI_Win opened;
	MPI_Win_create(calloc(WINDOW_BYTES, 1), WINDOW_BYTES, 1, MPI_INFO_NULL, comm, &opened);
	MPI_Win_lock_all(0, opened);
	return opened;
}

static void close_window(MPI_Win *opened) {
	MPI_Win_unlock_all(*opened);
	MPI_Win_free(opened);
}

static void get(int count, MPI_Datatype type, int target) {
	MPI_Get(buffer, count, type, target, 0, count, type, window);
}

static void rget(int bytes, MPI_Request *request) {
	MPI_Rget(buffer, bytes, MPI_BYTE, next, 0, bytes, MPI_BYTE, window, request);
}

// From the next rank: 100 gets of 1000 bytes, half by each name, 10 Rgets of 24,
// and 3 puts of 40. And one get from nobody.
static void plain(void) {
	for (int i = 0; i < 50; i++) {
		get(1000, MPI_BYTE, next);
		PMPI_Get(buffer, 125, MPI_DOUBLE, next, 0, 125, MPI_DOUBLE, window);
	}
	get(1000, MPI_BYTE, MPI_PROC_NULL);
	MPI_Win_flush_local_all(window);
	MPI_Request requests[10];
	for (int i = 0; i < 10; i++)
		rget(24, &requests[i]);
	MPI_Waitall(10, requests, MPI_STATUSES_IGNORE);
	for (int i = 0; i < 3; i++)
		MPI_Put(buffer, 10, MPI_INT, next, 4096, 10, MPI_INT, window);
	MPI_Win_flush(next, window);
}

// Gets of an odd size are completed before a pause, those of an even size after.
static void completion(void) {
	MPI_Request polled, copy, array[3];
	int done = 0, index[3];
	get(1, MPI_BYTE, next);
	get(2, MPI_BYTE, rank);
	MPI_Win_flush_local(next, window);
	for (rget(3, &polled); !done;)
		MPI_Test(&polled, &done, MPI_STATUS_IGNORE);
	rget(4, &array[0]);
	rget(5, &array[1]);
	rget(7, &array[2]);
	while (done != MPI_UNDEFINED)
		MPI_Testsome(2, array + 1, &done, index, MPI_STATUSES_IGNORE);
	MPI_Barrier(MPI_COMM_WORLD);
	rget(6, &polled);
	copy = polled;
	usleep(PAUSE_US);
	MPI_Wait(&array[0], MPI_STATUS_IGNORE);
	MPI_Wait(&copy, MPI_STATUS_IGNORE);
	MPI_Barrier(MPI_COMM_WORLD);
	usleep(PAUSE_US); // so a request that only the unlock completes stands out
}

static void flood(void) {
	for (int i = 0; i < 300000 && rank == 0; i++)
		get(1, MPI_BYTE, next);
}

// Rank 0 gets 2 MiB.
static void bulk(void) {
	for (int i = 0; i < 8 && rank == 0; i++) {
		get(256 << 10, MPI_BYTE, next);
		MPI_Win_flush_local(next, window);
	}
}

static void wait_in(const char *dir) {
	char path[4096];
	snprintf(path, sizeof path, "%s/ready.%d", dir, rank);
	FILE *ready = fopen(path, "w");
	fprintf(ready, "%d", getpid());
	fclose(ready);
	snprintf(path, sizeof path, "%s/go", dir);
	while (access(path, F_OK))
		usleep(2000);
}

int main(int argc, char **argv) {
	static const struct { const char *name; void (*play)(void); } scenes[] = {
		{"plain", plain}, {"completion", completion}, {"flood", flood}, {"bulk", bulk},
	};
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	next = (rank + 1) % ranks;
	window = open_window(MPI_COMM_WORLD);
	if (argc > 2)
		wait_in(argv[2]);
	for (size_t i = 0; i < sizeof scenes / sizeof *scenes; i++)
		if (!strcmp(argv[1], scenes[i].name))
			scenes[i].play();
	MPI_Barrier(MPI_COMM_WORLD);
	close_window(&window);
	return MPI_Finalize();
}
