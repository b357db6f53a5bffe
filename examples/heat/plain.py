"""Heat spreads through a plate whose rows are divided among the ranks."""

import sys

import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
rank, ranks = comm.rank, comm.size
numbers = [int(word) for word in sys.argv[1:4] if word.isdecimal()]
if len(sys.argv) != 5 or len(numbers) != 3 or numbers[0] < ranks or numbers[1] < 1:
    if rank == 0:
        print(f"usage: {sys.argv[0]} ROWS COLUMNS STEPS OUTPUT, with a row for each rank", file=sys.stderr)
    sys.exit(2)
rows, columns, steps = numbers
first, end = rows * rank // ranks, rows * (rank + 1) // ranks
above = rank - 1 if rank > 0 else MPI.PROC_NULL
below = rank + 1 if rank < ranks - 1 else MPI.PROC_NULL

# The first and last rows are the neighbours'. The first and last columns never change.
u = np.zeros((end - first + 2, columns))
u[1:-1] = (np.arange(first, end)[:, None] * 31 + np.arange(columns) * 17) % 101

for _ in range(steps):
    comm.Sendrecv(u[1], above, recvbuf=u[-1], source=below)
    comm.Sendrecv(u[-2], below, recvbuf=u[0], source=above)
    u[1:-1, 1:-1] = 0.25 * (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:])

parts = comm.gather(u[1:-1])
if rank == 0:
    np.concatenate(parts).tofile(sys.argv[4])
