"""Each test is a job of its own, in which ranks die or fail."""

import pickle
import sys

import numpy as np
import rmastore
from mpi4py import MPI
from rmastore import Config, Store

from harness import die, main, raises, rank, world


def test_named_death():
    """Rank 1 dies with the only copies of some blocks. The job must still end, without MPI_Finalize."""
    with Store(world, Config(block_size=8, replicas=1, plain_placement=True, range_bytes=8)) as store:
        store.submit(rank, np.array([rank + 1.0]))
        striped = store.sibling(Config(block_size=8, parity="3+1"))
        striped.submit(500 * rank, np.arange(500.0) + 500 * rank)
        assert striped.versions()[0].parity == (3, 1)
        old = store.comm
        if rank == 1:
            for other in (0, 2, 3):
                world.recv(source=other)
            die()
        world.send(None, dest=1)
        assert store.recover([1]) == rmastore.Change(lost=[1], promoted=[])
        assert old == MPI.COMM_NULL and store.comm.size == 3
        out = np.full(4, -1.0)
        with raises(rmastore.LostError, "") as caught:
            store.load(range(4), out)
        (lost,) = pickle.loads(pickle.dumps(caught.exception)).blocks
        assert len(lost) == 1 and not caught.exception.corrupt
        assert list(out) == [0 if i in lost else i + 1 for i in range(4)]
        assert np.array_equal(np.frombuffer(striped.load(range(2000))), np.arange(2000.0))
        assert 3000 < store.stats().rebuilt_bytes < 5000
        store.agree()


def test_waiting_ranks_are_freed():
    """Rank 1 dies. Only rank 0 talks to it, while ranks 2 and 3 wait for rank 0 in a lowercase reduction."""
    with Store(world, Config(block_size=8, replicas=2, spares=1)) as store:
        assert rmastore.detects_deaths()
        if store.comm == MPI.COMM_NULL:
            change = store.await_promotion()
        else:
            store.submit(rank, np.array([rank + 1.0]))
            row = store.comm.Create_cart([4, 1]).Sub([True, False]).Split(rank == 1)
            assert row.allreduce(1) == (1 if rank == 1 else 3)
            with raises(MPI.Exception, "") as caught:
                store.comm.Barrier()
                if rank == 1:
                    die()
                if rank == 0:
                    store.comm.recv(source=1)
                row.allreduce(1)
            assert rmastore.is_rank_failure(caught.exception)
            change = store.recover()
        assert change == rmastore.Change(lost=[1], promoted=[4])
        assert store.share() == ([range(1, 2)] if rank == 4 else [])
        assert store.comm.allreduce(np.frombuffer(store.load(store.owned())).sum()) == 10
        store.repair()
        assert not rmastore.is_rank_failure(MPI.Exception(MPI.ERR_TRUNCATE))


def test_run_recovers_in_place():
    """A spare replaces the first rank to die, and after the second, which dies at the very end, the job shrinks."""
    tries = []

    def compute(regions):
        comm = regions.comm
        first, end = 12 * comm.rank // comm.size, 12 * (comm.rank + 1) // comm.size
        cells = np.arange(first, end)
        regions.protect_part("cells", cells, first)
        history = regions.protect_object("history", [], shared=True)
        ring = comm.Create_cart([comm.size], periods=[True])
        tries.append((comm.size, len(history)))
        for step in regions.steps(10):
            history.append(ring.allreduce(int(cells.sum())))
            cells += 1
            if (rank, step) == (2, 5):
                die()
        comm.Barrier()
        if rank == 0:
            die()
        return history

    assert rmastore.Regions(every=4, spares=1).run(compute) == [66 + 12 * step for step in range(10)]
    assert tries == [(4, 0), (4, 4), (3, 8)][rank == 4 :], tries


def uncaught():
    """One rank raises while the others wait for it."""
    with Store(world, Config(block_size=8)) as store:
        if rank == 1:
            raise KeyError("of rank 1 alone")
        store.comm.Barrier()


if sys.argv[2] == "uncaught":
    uncaught()
main()
