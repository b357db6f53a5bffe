// Usage: overhead MIB REGIONS [parts]
// Times a save against a submit of the same bytes as one run, in turns, and then
// steps that do not save. The regions are slices of the submit's buffer, of uneven
// sizes, and neighbours in memory are not neighbours by name.
#include "check.h"

enum { WARM = 3, ROUNDS = 21, STEPS = 2000000 };

static int ascending(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

static double median(double *values) {
    qsort(values, ROUNDS, sizeof *values, ascending);
    return values[ROUNDS / 2];
}

static double start(void) {
    MPI_Barrier(MPI_COMM_WORLD);
    return MPI_Wtime();
}

static double slowest(double began) {
    double took = MPI_Wtime() - began;
    MPI_Allreduce(MPI_IN_PLACE, &took, 1, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
    return took;
}

int main(int argc, char **argv) {
    start_mpi(MPI_THREAD_SINGLE);
    CHECK(argc >= 3);
    size_t words = (size_t)atoi(argv[1]) << 17, regions = atoi(argv[2]);
    uint64_t *data = malloc(words * sizeof *data);
    for (size_t i = 0; i < words; i++) data[i] = word(i, rank);

    rmastore_t *bare;
    OK(rmastore_open(MPI_COMM_WORLD, CONFIG(.block_size = 64), &bare, NULL));
    rmastore_begin(MPI_COMM_WORLD);
    for (size_t i = 0, at = 0; i < regions; i++) {
        size_t end = (i + 1 < regions ? words / regions * (i + 1) : words) - (i + 1 < regions ? word(i, 0) % (words / regions / 2) : 0);
        char name[32];
        snprintf(name, sizeof name, "%016llx", (unsigned long long)word(i, 1));
        size_t bytes = (end - at) * sizeof *data;
        rmastore_protect_as(name, data + at, bytes, argc > 3 ? rank * bytes : 0, argc > 3 ? RMASTORE_PART : 0);
        at = end;
    }

    double submits[ROUNDS], saves[ROUNDS], ratios[ROUNDS];
    for (int round = -WARM; round < ROUNDS; round++) {
        int i = round < 0 ? 0 : round;
        double began = start();
        OK(rmastore_submit(bare, rank * words / 8, data, words * sizeof *data, NULL));
        submits[i] = slowest(began);
        began = start();
        rmastore_save();
        saves[i] = slowest(began);
        ratios[i] = saves[i] / submits[i];
    }
    double began = start();
    for (int i = 0; i < STEPS; i++) rmastore_step();
    double step = slowest(began) / STEPS;
    if (rank == 0) printf("%.3f %.3f %.3f %.1f\n", median(submits) * 1e3, median(saves) * 1e3, median(ratios), step * 1e9);
    rmastore_end();
    OK(rmastore_close(bare));
    OK(rmastore_finalize());
}
