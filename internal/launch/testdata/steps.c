/* An MPI program that handles no failure. Every rank writes "HOST SIZE" to
 * DIR/ATTEMPT.RANK, and then all take steps together until DIR/finish exists; in
 * a restart they take none, unless DIR/stay exists. Rank 0 then prints "finished".
 *
 * A rank that finds DIR/act.RANK removes it, prints its text, and does as it says:
 * "exit", "abort" (MPI_Abort), "assert", "segv" or "kill". After SIGUSR1, SIGUSR2 or
 * SIGTERM each rank takes a while to write DIR/warned.RANK, and the job ends. */
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static volatile sig_atomic_t warning, warnings;

static void warn(int signal) { warning = signal, warnings++; }

static void publish(const char *name, int rank, const char *text) {
	char draft[64], path[64];
	snprintf(draft, sizeof draft, "draft.%d", rank);
	snprintf(path, sizeof path, "%s.%d", name, rank);
	FILE *file = fopen(draft, "w");
	if (!file || fputs(text, file) < 0 || fclose(file) || rename(draft, path)) exit(9);
}

static void act(int rank) {
	char path[64], word[16] = "";
	snprintf(path, sizeof path, "act.%d", rank);
	FILE *file = fopen(path, "r");
	if (!file) return;
	int words = fscanf(file, "%15s", word);
	fclose(file);
	if (words != 1) return;
	unlink(path);
	printf("%s%c\n", word, 0);
	fflush(stdout);
	if (!strcmp(word, "exit")) exit(3);
	if (!strcmp(word, "abort")) MPI_Abort(MPI_COMM_WORLD, 7);
	if (!strcmp(word, "assert")) signal(SIGABRT, SIG_DFL), abort();
	if (!strcmp(word, "segv")) signal(SIGSEGV, SIG_DFL), raise(SIGSEGV);
	raise(SIGKILL);
}

int main(int argc, char **argv) {
	int rank, size;
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &size);
	if (chdir(argv[1])) return 9;
	signal(SIGUSR1, warn);
	signal(SIGUSR2, warn);
	signal(SIGTERM, warn);

	const char *attempt = getenv("RMASTORE_ATTEMPT");
	char host[64], text[128];
	gethostname(host, sizeof host);
	snprintf(text, sizeof text, "%s %d\n", host, size);
	int stay = !strcmp(attempt, "0") || !access("stay", F_OK);
	MPI_Barrier(MPI_COMM_WORLD);
	publish(attempt, rank, text);

	for (int done = !stay; !done; usleep(20000)) {
		act(rank);
		done = warning || !access("finish", F_OK);
		MPI_Allreduce(MPI_IN_PLACE, &done, 1, MPI_INT, MPI_MIN, MPI_COMM_WORLD);
	}
	if (warning) {
		for (int i = 0; i < 15; i++) usleep(100000); /* longer than a launcher waits */
		snprintf(text, sizeof text, "%d times signal %d\n", (int)warnings, (int)warning);
		publish("warned", rank, text);
	}
	if (rank == 0) puts("finished");
	return MPI_Finalize();
}
