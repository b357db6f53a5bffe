/* Heat spreads through a plate whose rows are divided among the ranks.
 * Usage: heat ROWS COLUMNS STEPS OUTPUT */
#include <mpi.h>
#include <rmastore.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    int rank, ranks;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    long rows = argc == 5 ? atol(argv[1]) : 0, columns = argc == 5 ? atol(argv[2]) : 0;
    if (rows < ranks || columns < 1 || rows > 1000000000 / columns) {
        if (rank == 0) fputs("usage: heat ROWS COLUMNS STEPS OUTPUT, with a row for each rank and at most 10^9 cells\n", stderr);
        MPI_Finalize();
        return 2;
    }
    long steps = atol(argv[3]), step = 0;
    long first = rows * rank / ranks, mine = rows * (rank + 1) / ranks - first;
    int above = rank > 0 ? rank - 1 : MPI_PROC_NULL, below = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;

    /* Rows 0 and mine + 1 are the neighbours'. The first and last columns never change. */
    double *u = calloc((mine + 2) * columns, sizeof *u), *next = calloc((mine + 2) * columns, sizeof *u);
    if (!u || !next) MPI_Abort(MPI_COMM_WORLD, 1);
    for (long i = 1; i <= mine; i++)
        for (long j = 0; j < columns; j++)
            u[i * columns + j] = next[i * columns + j] = ((first + i - 1) * 31 + j * 17) % 101;

    rmastore_begin(MPI_COMM_WORLD);
    rmastore_protect_shared("step", &step, sizeof step);
    for (; step < steps; step++) {
        rmastore_protect_part("u", u + columns, mine * columns * sizeof *u, first * columns * sizeof *u);
        rmastore_step();
        MPI_Sendrecv(u + columns, columns, MPI_DOUBLE, above, 0, u + (mine + 1) * columns, columns, MPI_DOUBLE, below, 0,
                     MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        MPI_Sendrecv(u + mine * columns, columns, MPI_DOUBLE, below, 1, u, columns, MPI_DOUBLE, above, 1,
                     MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        for (long i = 1; i <= mine; i++)
            for (long k = i * columns + 1; k < (i + 1) * columns - 1; k++)
                next[k] = 0.25 * (u[k - columns] + u[k + columns] + u[k - 1] + u[k + 1]);
        double *old = u;
        u = next, next = old;
    }
    rmastore_end();

    if (rank > 0) {
        MPI_Send(u + columns, mine * columns, MPI_DOUBLE, 0, 2, MPI_COMM_WORLD);
    } else {
        double *plate = malloc(rows * columns * sizeof *plate);
        if (!plate) MPI_Abort(MPI_COMM_WORLD, 1);
        for (long k = 0; k < mine * columns; k++) plate[k] = u[columns + k];
        for (int r = 1; r < ranks; r++) {
            long from = rows * r / ranks, to = rows * (r + 1) / ranks;
            MPI_Recv(plate + from * columns, (to - from) * columns, MPI_DOUBLE, r, 2, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        }
        FILE *out = fopen(argv[4], "wb");
        if (!out || fwrite(plate, columns * sizeof *plate, rows, out) != (size_t)rows || fclose(out)) {
            perror(argv[4]);
            MPI_Abort(MPI_COMM_WORLD, 1);
        }
    }
    MPI_Finalize();
    return 0;
}
