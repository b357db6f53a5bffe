// Long messages that are under way when something fails. Usage: late CASE
// Slow ranks may miss the moment that a case is after, and then pass all the same.
#include "check.h"

#include <dlfcn.h>
#include <sys/time.h>

enum { BYTES = 4 << 20, TURN_US = 100 * 1000 };

static unsigned char out[BYTES], in[3 * BYTES];
static rmastore_t *store;
static MPI_Comm comm;

static void doze(int signal) { usleep(signal ? 4 * TURN_US : 0); }

// Stops this rank for four turns, once it is inside its next call.
static void doze_soon(void) { setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = TURN_US / 2}, NULL); }

static int allgather(void) { return MPI_Allgather(out, BYTES, MPI_BYTE, in, BYTES, MPI_BYTE, comm); }

static int halo(void) {
    MPI_Request requests[2];
    MPI_Status statuses[2];
    MPI_Irecv(in, BYTES, MPI_BYTE, (rank + 2) % 3, 0, comm, requests);
    MPI_Isend(out, BYTES, MPI_BYTE, (rank + 1) % 3, 0, comm, requests + 1);
    int code = MPI_Waitall(2, requests, statuses);
    for (int i = 0; i < 2; i++) MPI_Wait(requests + i, MPI_STATUS_IGNORE); // for any that it has left
    return code;
}

// In a ring, rank 0 offers its message and dozes off. Rank 1 accepts it, and
// its own is refused when rank 2 revokes. The buffer is then the program's again.
static void interrupt(int (*ring)(void)) {
    enum { MINE = 0x5a };
    if (rank == 0) doze_soon();
    usleep(rank * TURN_US);
    if (rank < 2) {
        CHECK(ring() != MPI_SUCCESS);
    } else {
        int (*revoke)(MPI_Comm) = dlsym(RTLD_DEFAULT, "MPIX_Comm_revoke");
        CHECK(revoke(comm) == MPI_SUCCESS);
        usleep(TURN_US); // a refusal that came with the revocation would count as a delivery
    }
    memset(in, MINE, sizeof in);
    OK(rmastore_recover(store, NULL, 0, &comm));
    CHECK(MPI_Barrier(comm) == MPI_SUCCESS);
    for (size_t i = 0; i < sizeof in; i++) CHECK(in[i] == MINE);
}

// Rank 0 accepts a message from rank 2 when it has seen their connection close.
// Rank 1 waits for that, because its recovery would revoke the message.
static void dead_sender(void) {
    if (rank == 2) {
        MPI_Request request;
        MPI_Isend(out, BYTES, MPI_BYTE, 0, 0, comm, &request);
        MPI_Recv(NULL, 0, MPI_BYTE, 0, 0, comm, MPI_STATUS_IGNORE);
        raise(SIGKILL);
    } else if (rank == 1) {
        MPI_Recv(NULL, 0, MPI_BYTE, 0, 0, comm, MPI_STATUS_IGNORE);
    } else {
        CHECK(MPI_Probe(2, 0, comm, MPI_STATUS_IGNORE) == MPI_SUCCESS);
        MPI_Send(NULL, 0, MPI_BYTE, 2, 0, comm);
        CHECK(MPI_Recv(NULL, 0, MPI_BYTE, 2, 1, comm, MPI_STATUS_IGNORE) != MPI_SUCCESS);
        for (int i = 0, found; i < 100; i++, usleep(TURN_US / 100)) MPI_Iprobe(1, 0, comm, &found, MPI_STATUS_IGNORE);
        CHECK(MPI_Sendrecv(NULL, 0, MPI_BYTE, MPI_PROC_NULL, 0, in, BYTES, MPI_BYTE, 2, 0, comm, MPI_STATUS_IGNORE) != MPI_SUCCESS);
        MPI_Send(NULL, 0, MPI_BYTE, 1, 0, comm);
    }
    OK(rmastore_recover(store, NULL, 0, &comm));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    // MPI's threads inherit this mask, so the alarm comes to this one.
    sigset_t alarms;
    sigemptyset(&alarms);
    sigaddset(&alarms, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarms, NULL);
    start_mpi(MPI_THREAD_SINGLE);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = doze, .sa_flags = SA_ONSTACK | SA_RESTART}, NULL);
    pthread_sigmask(SIG_UNBLOCK, &alarms, NULL);

    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 8), &store, &comm));
    CHECK(allgather() == MPI_SUCCESS);
    OK(rmastore_agree(store, RMASTORE_OK));
    if (!strcmp(argv[1], "dead sender"))
        dead_sender();
    else
        interrupt(strcmp(argv[1], "halo") ? allgather : halo);
    CHECK(allgather() == MPI_SUCCESS);
    OK(rmastore_close(store));
    return rmastore_finalize();
}
