// Deaths as programs with MPI calls of their own meet them. Usage: survive CASE
#include "check.h"

#include <time.h>

static rmastore_t *store;
static MPI_Comm comm;

static void die_after(long microseconds) {
    timer_t timer;
    CHECK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL}, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1000 * microseconds}, NULL) == 0);
}

static void open_and_submit(void) {
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8, .replicas = 2), &store, &comm));
    OK(submit(store, 1));
}

static void recover_and_check(void) {
    OK(rmastore_recover(store, NULL, 0, &comm));
    for (int r = 0; r < ranks; r++) expect(store, RMASTORE_NEWEST, r * PER_RANK, PER_RANK, 1);
}

static int mpi_failed;
static void note_failure(MPI_Comm *where, int *code, ...) { mpi_failed = where && *code; }

// Rows and columns of a grid, with an error handler and no other check. Rank 0
// has no dead rank in either.
static void grid(void) {
    MPI_Errhandler handler;
    MPI_Comm row, column, freed, unrelated;
    open_and_submit();
    MPI_Comm_create_errhandler(note_failure, &handler);
    MPI_Comm_set_errhandler(comm, handler);
    MPI_Comm_split(comm, rank / 2, rank, &row);
    MPI_Comm_split(MPI_COMM_WORLD, rank % 2, rank, &column); // whose errors are fatal
    MPI_Comm_dup(comm, &freed);
    OK(rmastore_register_comm(store, row));
    OK(rmastore_register_comm(store, row));
    OK(rmastore_register_comm(store, column));
    OK(rmastore_register_comm(store, freed));
    OK(rmastore_register_comm(store, MPI_COMM_NULL));
    MPI_Comm_free(&freed);
    MPI_Comm_split(comm, rank == 3, rank, &unrelated); // which may get the same handle
    if (rmastore_agree(store, RMASTORE_OK) != RMASTORE_OK) mpi_failed = 1;
    if (rank == 3) raise(SIGKILL);
    while (!mpi_failed) {
        MPI_Barrier(row);
        if (!mpi_failed) MPI_Barrier(column);
    }
    recover_and_check();
    MPI_Comm_free(&row);
    MPI_Comm_free(&column);
    mpi_failed = 0;
    CHECK(MPI_Barrier(unrelated) == MPI_SUCCESS && !mpi_failed);
    MPI_Send(NULL, 0, MPI_INT, ranks, 0, comm); // to no rank
    CHECK(mpi_failed);
}

static int blocking_collectives(MPI_Comm on, int step) {
    int size, count = step % 2 ? PER_RANK : 1;
    MPI_Comm_size(on, &size);
    return MPI_Allreduce(mine, all, count, MPI_UINT64_T, MPI_BXOR, on) || MPI_Bcast(all, count, MPI_UINT64_T, step % size, on) ||
           MPI_Reduce(mine, all, count, MPI_UINT64_T, MPI_BXOR, step % size, on) || MPI_Barrier(on);
}

// Rank 3 dies, and then rank 0, somewhere in blocking collectives: first on the
// store's communicator, and then on a copy of it.
static void collectives(void) {
    open_and_submit();
    CHECK(blocking_collectives(MPI_COMM_WORLD, 1) == 0); // which was made before the library could have its say
    for (int round = 0; round < 2; round++) {
        MPI_Comm work = comm;
        if (round == 1) {
            CHECK(MPI_Comm_dup(comm, &work) == MPI_SUCCESS);
            OK(rmastore_register_comm(store, work));
        }
        int failed = rmastore_agree(store, RMASTORE_OK);
        if (rank == (round == 0 ? 3 : 0)) die_after(30000);
        for (int step = 0; !failed; step++) failed = blocking_collectives(work, step);
        recover_and_check();
        OK(rmastore_repair(store));
    }
}

static void freeze_and_die(int sig) {
    usleep(200000);
    if (sig) raise(SIGKILL);
}

// Rank 1 stops reading in the middle of a load, so that answers queue up for it, and then dies.
static void reader(void) {
    open_and_submit();
    if (rank == 1) {
        signal(SIGALRM, freeze_and_die);
        ualarm(20000, 0);
        for (;;) expect(store, RMASTORE_NEWEST, 0, ranks * PER_RANK, 1);
    }
    CHECK(MPI_Barrier(comm) != MPI_SUCCESS);
    recover_and_check();
}

// Rank 1 dies before the store is opened on a communicator whose errors are fatal.
static void early(int unnoticed) {
    MPI_Errhandler handler;
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
    if (rank == 1) {
        for (int i = 1; i < ranks; i++) MPI_Recv(NULL, 0, MPI_INT, MPI_ANY_SOURCE, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        if (unnoticed) usleep(200000); // while the others wait for it in rmastore_open
        raise(SIGKILL);
    }
    MPI_Send(NULL, 0, MPI_INT, 1, 0, MPI_COMM_WORLD);
    if (!unnoticed) CHECK(MPI_Recv(NULL, 0, MPI_INT, 1, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE) != MPI_SUCCESS);
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_ARE_FATAL);
    FAILS(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, &comm), RANK_FAILED, "");
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    CHECK(handler == MPI_ERRORS_ARE_FATAL && !store && comm == MPI_COMM_NULL && rmastore_damaged());
}

// The survivors send their results, which MPI buffers, to a rank 0 that is late.
static void last_words(void) {
    enum { MESSAGES = 40, WORDS = 16 };
    open_and_submit();
    MPI_Barrier(comm);
    if (rank == ranks - 1) raise(SIGKILL);
    OK(rmastore_recover(store, &(int){ranks - 1}, 1, &comm));
    OK(rmastore_close(store));
    for (int i = 0; rank != 0 && i < MESSAGES; i++) MPI_Send(mine + i * WORDS, WORDS, MPI_UINT64_T, 0, i, MPI_COMM_WORLD);
    if (rank != 0) return;
    usleep(500000);
    for (int i = 0; i < 100; i++) rmastore_progress(); // which brings news of any exit
    for (int from = 1; from < ranks - 1; from++)
        for (int i = 0; i < MESSAGES; i++) {
            CHECK(MPI_Recv(all, WORDS, MPI_UINT64_T, from, i, MPI_COMM_WORLD, MPI_STATUS_IGNORE) == MPI_SUCCESS);
            CHECK(all[0] == word(from * PER_RANK + i * WORDS, 1));
        }
}

// Two groups have a store each, and only one hears of the death in it.
static void ensemble(void) {
    MPI_Comm half;
    MPI_Comm_split(MPI_COMM_WORLD, rank / 2, rank, &half);
    OK(rmastore_open(half, CONFIG(.block_size = 8), &store, &comm));
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
    MPI_Barrier(MPI_COMM_WORLD);
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_ARE_FATAL);
    if (rank == 3) raise(SIGKILL);
    if (rank == 2) {
        CHECK(MPI_Barrier(comm) != MPI_SUCCESS);
        OK(rmastore_recover(store, NULL, 0, &comm));
    }
    OK(rmastore_close(store));
    CHECK(rmastore_damaged() == (rank == 2));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    start_mpi(MPI_THREAD_SINGLE);
    if (strcmp(argv[1], "last words") == 0) last_words();
    else if (strcmp(argv[1], "ensemble") == 0) ensemble();
    else if (strcmp(argv[1], "before open") == 0) early(0);
    else if (strcmp(argv[1], "in open") == 0) early(1);
    else {
        if (strcmp(argv[1], "grid") == 0) grid();
        else if (strcmp(argv[1], "reader") == 0) reader();
        else collectives();
        OK(rmastore_close(store));
    }
    OK(rmastore_finalize());
}
