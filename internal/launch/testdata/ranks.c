/* An MPI program whose ranks behave as its arguments say: argument i+1 is for
 * rank i, and the last one for all further ranks. First every rank reads its
 * neighbour's window and prints "rank R read N". Then:
 *
 *   finalize  MPI_Finalize and exit 0
 *   leave     exit 0 without MPI_Finalize
 *   slow      wait, print "rank R outlived the others", then leave
 *   kill      die by SIGKILL
 *   segv      die by SIGSEGV
 *   abort     MPI_Abort with code 7
 *   hang      print "rank R hangs as PID" and sleep for ever
 *   barrier   wait in a barrier that the others may never reach, then leave
 *   NUMBER    exit with that status, without MPI_Finalize
 */
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv) {
	int rank, size;
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &size);
	static char line[256];
	setvbuf(stdout, line, _IOLBF, sizeof line);

	/* Page-aligned, because MPICH 4.0 over UCX reads other windows at a wrong offset. */
	int *mine = aligned_alloc(4096, 4096), theirs = -1;
	*mine = 100 + rank;
	MPI_Win window;
	MPI_Win_create(mine, 4096, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &window);
	MPI_Win_lock_all(MPI_MODE_NOCHECK, window);
	MPI_Get(&theirs, 1, MPI_INT, (rank + 1) % size, 0, 1, MPI_INT, window);
	MPI_Win_flush_all(window);
	printf("rank %d read %d\n", rank, theirs);
	MPI_Barrier(MPI_COMM_WORLD);

	const char *act = argv[rank + 1 < argc ? rank + 1 : argc - 1];
	if (!strcmp(act, "finalize")) {
		MPI_Win_unlock_all(window);
		MPI_Win_free(&window);
		return MPI_Finalize();
	}
	usleep(100000); /* let the others out of the barrier */
	if (!strcmp(act, "kill")) raise(SIGKILL);
	if (!strcmp(act, "segv")) raise(SIGSEGV);
	if (!strcmp(act, "abort")) MPI_Abort(MPI_COMM_WORLD, 7);
	if (!strcmp(act, "barrier")) MPI_Barrier(MPI_COMM_WORLD);
	if (!strcmp(act, "slow")) {
		usleep(700000);
		printf("rank %d outlived the others\n", rank);
	}
	if (!strcmp(act, "hang")) {
		printf("rank %d hangs as %d\n", rank, (int)getpid());
		for (;;) pause();
	}
	_exit(atoi(act));
}
