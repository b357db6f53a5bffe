"""Prints a total. In the first attempt, the rank that the argument names dies on the way."""

import os
import signal
import sys

import numpy as np
import rmastore

with rmastore.Regions(every=3) as regions:
    rank = regions.comm.rank
    values = np.full(1000, rank)
    regions.protect("values", values)
    for step in regions.steps(10):
        values += regions.comm.allreduce(step * rank)
        if step == 7 and sys.argv[1:] == [str(rank)] and os.environ["RMASTORE_ATTEMPT"] == "0":
            os.kill(os.getpid(), signal.SIGKILL)
    total = regions.comm.reduce(values.sum())
if rank == 0:
    print(total)
