"""The store, on four ranks that all live."""

import array
import gc
import os
import pathlib
import pickle
import re
import threading
import tracemalloc
import weakref

import numpy as np
import rmastore
from mpi4py import MPI
from rmastore import VARIABLE_SIZE, Config, InvalidError, Run, Store

from harness import directory, main, raises, rank, size, world

PER_RANK = 1000
MINE = range(rank * PER_RANK, (rank + 1) * PER_RANK)
ALL = range(size * PER_RANK)


def values(ids, version=1):
    return np.arange(ids.start, ids.stop) * 0.5 + version


def test_every_code_of_the_header_has_an_exception():
    header = pathlib.Path(__file__).parents[2].joinpath("cmd/librmastore/rmastore.h").read_text()
    classes = [getattr(rmastore, name) for name in rmastore.__all__ if name.endswith("Error")]
    ours = {kind.code: kind.__name__.removesuffix("Error").upper() for kind in classes}
    renamed = {"HANDLE": "CLOSED", "OTHER": ""}
    codes = re.findall(r"RMASTORE_ERR_(\w+) = (\d+)", header)
    assert ours == {int(code): renamed.get(name, name).replace("_", "") for name, code in codes if name != "STOPPED"}


def test_versions_go_in_and_come_back():
    with Store(world, Config(block_size=8, replicas=2, keep=2)) as store:
        assert (store.comm.rank, store.comm.size) == (rank, size)
        with raises(rmastore.NoVersionError, ""):
            store.load(MINE)
        assert [store.submit(MINE.start, values(MINE, v)) for v in (1, 2, 3)] == [1, 2, 3]
        assert store.versions() == [rmastore.Version(v, len(ALL), 8 * len(ALL), 2, 1, 0, None) for v in (2, 3)]
        assert store.owned() == [MINE]

        out = np.empty((size, PER_RANK))
        assert store.load(ALL, out) is out
        assert np.array_equal(out.ravel(), values(ALL, 3))
        wanted = [range(3000, 3002), range(5, 5), range(1, 2)]
        assert list(np.frombuffer(store.load(wanted, version=2))) == [1502, 1502.5, 2.5]
        assert store.sizes(wanted) == [8, 8, 8]
        assert store.load([]) == b""

        with raises(rmastore.VersionGoneError, ""):
            store.load(MINE, version=1)
        with raises(rmastore.ShortBufferError, ""):
            store.load(ALL, out[0])
        for call in (store.load, store.sizes):
            with raises(rmastore.OutOfRangeError, ""):
                call(range(1 << 60))
        stats = store.stats()
        assert stats.local_bytes + stats.remote_bytes == 8 * len(ALL) + 24, stats
        assert stats.sent_bytes > 0 and stats.windows > 0, stats
        assert stats.get_bytes + stats.direct_bytes >= stats.remote_bytes > 0, stats
        report = store.scrub()
        assert report.checked > 0 and report[1:] == (0, 0), report
        rmastore.progress()
        comm = store.comm
    store.close()
    assert comm == MPI.COMM_NULL
    with raises(rmastore.ClosedError, "closed"):
        store.load(MINE)


def test_any_buffer_serves_and_none_is_copied():
    frozen = np.arange(4, dtype="u2")
    frozen.flags.writeable = False
    record = np.array([(1.5, 2)], [("Odd", "f4"), ("n", "i4")])
    fortran = np.asfortranarray([[1, 2], [3, 4]], dtype="u2")
    buffers = [b"12345678", bytearray(b"abcdefgh"), array.array("d", [1]), memoryview(b"x" * 9)[1:], frozen, record]
    with Store(world, Config(block_size=8)) as store:
        runs = [Run(i, data) for i, data in enumerate([*buffers, fortran, np.empty((0, 3))])]
        store.submit_runs(runs if rank == 1 else [])
        assert store.load(range(6)) == b"".join(bytes(data) for data in buffers)
        assert np.array_equal(store.load(range(6, 7), np.empty_like(fortran)), fortran)

        big = np.full(1 << 17, rank)
        tracemalloc.start()  # which sees NumPy's arrays too
        store.submit(rank * len(big), big)
        store.load(range(len(big)), big)
        assert tracemalloc.get_traced_memory()[1] < big.nbytes / 16
        tracemalloc.stop()
        assert not big.any()


def test_a_started_submit_keeps_its_data_alive():
    with Store(world, Config(block_size=8)) as store:
        data = values(MINE)
        alive = weakref.ref(data)
        store.start([Run(MINE.start, data)])
        del data
        gc.collect()
        assert alive() is not None
        while not store.test():
            pass
        assert store.wait() == 1
        assert alive() is None
        assert np.array_equal(np.frombuffer(store.load(ALL)), values(ALL))


def test_changed_blocks_and_a_short_last_one():
    with Store(world, Config(block_size=8, range_bytes=80)) as store:
        data = values(MINE)
        store.submit(MINE.start, data)
        whole = store.stats().sent_bytes
        data[7] = -1
        store.submit_runs([Run(MINE.start, data, changed=MINE[7:8])])
        assert store.stats().sent_bytes - whole < whole / 2
        assert np.array_equal(np.frombuffer(store.load(MINE)), data)
        store.submit_runs([Run(0, b"abc", short_last=True)] if rank == 0 else [])
        assert store.load(range(1)) == b"abc\0\0\0\0\0"


def test_objects_in_a_sibling():
    with Store(world, Config(block_size=8)) as store:
        objects = store.sibling(Config(VARIABLE_SIZE))
        objects.submit_objects(2 * rank, ({"rank": rank}, "é" * rank))
        assert objects.load_objects([range(6, 8), range(1, 2)]) == [{"rank": 3}, "ééé", ""]
        assert pickle.loads(objects.load(range(2, 3))) == {"rank": 1}
        with raises(InvalidError, "rank 2: .*pickle") as caught:
            objects.submit_objects(rank, [threading.Lock() if rank == 2 else 0])
        assert isinstance(caught.exception.__cause__, TypeError) == (rank == 2)
        with raises(InvalidError, "VARIABLE_SIZE"):
            store.submit_objects(rank, [0])
    with raises(rmastore.ClosedError, ""):
        objects.versions()


def test_a_mistake_on_one_rank_is_named_on_all():
    for bad, why in [
        (Config(8, replicas=1 << 32), "replicas cannot be 4294967296"),
        (Config(8, parity="4,2"), "parity must be K and M"),
        (Config(8, parity=(2, -1)), "the M of parity cannot be -1"),
        (Config(8.0), "block_size must be an integer"),
        (Config(8, spill_dir="a\0b"), "spill_dir has a NUL"),
        (8, "the configuration must be a Config"),
    ]:
        with raises(InvalidError, "rank 1: " + why):
            Store(world, bad if rank == 1 else Config(8))
    with raises(InvalidError, "mpi4py"):
        Store(0, Config(8))
    with raises(InvalidError, "MPI_COMM_NULL"):
        Store(MPI.COMM_NULL, Config(8))

    with Store(world, Config(block_size=8, spill_dir=directory("mistakes"))) as store:
        store.submit(rank, np.ones(1))
        for bad, why in [
            (Run(3, np.ones(4)[::2]), "not contiguous"),
            (Run(3, np.array([None])), "Python objects"),
            (Run(3, np.zeros(1, [("a", "O")])), "Python objects"),
            (Run(3, [1.0]), "must be an array"),
            (Run(3 + (1 << 64), np.ones(1)), "first cannot be"),
            (Run(3, np.ones(1), sizes=[-8]), "sizes must be"),
            (Run(3, np.ones(1), changed=[3]), "changed must be ranges"),
            (Run(3, b"123"), "3 bytes"),
            (b"12345678", "must be a Run"),
        ]:
            for call in (store.submit_runs, store.start):
                with raises(InvalidError, why):
                    call([bad if rank == 3 else Run(rank, np.zeros(1))])
                    store.wait()
        with raises(rmastore.Error, ""):
            store.spill(-1 if rank == 0 else None)
        for ranges in (range(-1, 2), range(0, 4, 2), 3, [(0, 1)]):
            with raises(InvalidError, "consecutive ids"):
                store.load(ranges)
        with raises(InvalidError, "read-only"):
            store.load(range(1), b"12345678")
        with raises(rmastore.Error, "a rank had an exception"):
            store.agree(KeyError() if rank == 2 else None)
        store.agree()
        assert list(np.frombuffer(store.load(range(size)))) == [1] * size
        with raises(InvalidError, ""):
            store.recover(["1"] if rank == 0 else [])


def test_a_spill_is_restored_on_fewer_ranks():
    config = Config(block_size=8, spill_dir=pathlib.Path(directory("spill é")))
    with Store(world, config) as store:
        with raises(rmastore.NoVersionError, ""):
            store.restore()
        store.submit(MINE.start, values(MINE))
        store.spill()
        store.flush()
    assert os.listdir(config.spill_dir)
    half = world.Split(0 if rank < 2 else MPI.UNDEFINED)
    if half:
        with Store(half, config) as store:
            assert store.restore() == 1
            (owned,) = store.owned()
            assert len(owned) == len(ALL) // 2
            assert np.array_equal(np.frombuffer(store.load(owned)), values(owned))
            assert store.stats().disk_bytes > 0
        half.Free()


def test_an_error_that_all_ranks_have_closes_the_store():
    with raises(InvalidError, ""), Store(world, Config(block_size=8)) as store:
        store.submit(0, np.ones(1))
    assert store.comm == MPI.COMM_NULL
    with raises(KeyError, ""), Store(world, Config(block_size=8)) as store:
        raise KeyError
    assert store.comm.allreduce(1) == size
    store.close()


def test_reductions_are_mpi4pys():
    with Store(world, Config(block_size=8)) as store:
        grid = store.comm.Create_cart([2, 2])
        assert isinstance(grid, MPI.Cartcomm) and grid.Get_coords(3) == [1, 1]
        assert store.comm.Split(MPI.UNDEFINED) == MPI.COMM_NULL
        for comm in (store.comm, grid, store.register(world.Dup())):
            for name in ("reduce", "allreduce", "scan", "exscan"):
                assert getattr(comm, name)([rank]) == getattr(world, name)([rank]), name
            assert comm.reduce(rank, op=max, root=2) == (3 if rank == 2 else None)
        grid.Free()


main()
