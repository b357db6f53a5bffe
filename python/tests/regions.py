"""Regions, on three ranks that all live. A stop on a warning, and a new Regions, stand for two jobs."""

import datetime
import glob
import signal

import numpy as np
import rmastore
from mpi4py import MPI
from rmastore import InvalidError, MismatchError, Regions, Stopped

from harness import directory, main, raises, rank, warns, world


def stop(regions):
    """Take steps until the warning has been heard."""
    regions.warn()
    with raises(Stopped, "75"):
        while True:
            regions.step()


def walk(comm, place, warn_at=None):
    """A random walk of a global array, in two buffers that take turns."""
    first, end = 7 * comm.rank // comm.size, 7 * (comm.rank + 1) // comm.size
    u, spare = np.zeros((end - first, 2, 3), "f4"), np.empty((end - first, 2, 3), "f4")
    drift = np.arange(first, end, dtype="f4")
    scale = np.ones(1)
    with Regions(comm, every=1, spill_dir=place) as regions:
        if regions.restarting:
            assert regions.saved_size("u") == 7 * 24 and regions.saved_size("other") is None
            drift[:] = -1
        regions.protect_part("u", lambda: u, first)
        regions.protect_part("drift", drift, first, static=True)
        regions.protect_shared("scale", scale)
        random = regions.protect_object("random", np.random.default_rng(1), shared=True)
        taken = []
        for step in regions.steps(8):
            spare[:] = u * scale + random.random((7, 2, 3))[first:end] + drift[:, None, None]
            u, spare = spare, u
            scale *= 1.25
            taken.append(step)
            if step == warn_at and comm.rank == 1:
                signal.raise_signal(signal.SIGUSR1)
    return np.concatenate(comm.allgather(u)), taken


def test_a_warned_job_resumes_on_fewer_ranks():
    place = directory("walk")
    want, taken = walk(world, None)
    assert taken == list(range(8))
    with raises(Stopped, "75"):
        walk(world, place, warn_at=2)
    assert glob.glob(place + "/**/manifest", recursive=True)
    two = world.Split(0 if rank < 2 else MPI.UNDEFINED)
    if two:
        got, taken = walk(two, place)
        assert taken == list(range(3, 8)) and got.tobytes() == want.tobytes(), taken
    world.Barrier()
    assert not glob.glob(place + "/**/manifest", recursive=True)


def test_private_memory_objects_and_streams():
    options = {"spill_dir": directory("private"), "every": datetime.timedelta(hours=1), "signals": False}
    regions = Regions(**options)
    with raises(FileNotFoundError, "archive"):
        regions.open("archive", "rb")
    particles = np.zeros(0)
    regions.protect("particles", lambda: particles)
    regions.protect("gone", bytearray(3))
    regions.unprotect("gone")
    state = regions.protect_object("state", {"time": 0})
    regions.step()
    particles = np.full(rank + 1, 2.5)
    state["time"] = "late" * rank
    regions.warn()
    with raises(Stopped, ""):
        while True:
            if regions.due():
                with regions.open("archive", "wb") as file:
                    np.savez(file, mine=rank)
                regions.open("empty", "wb").close()
            regions.step()
    with raises(rmastore.ClosedError, "ended"):
        regions.step()

    with Regions(**options) as regions:
        assert np.load(regions.open("archive", "rb"))["mine"] == rank
        assert regions.open("archive", "rb").read(2) == b"PK"
        assert regions.open("empty", "rb").read() == b""
        state = regions.protect_object("state", {})
        assert state == {"time": "late" * rank}
        particles = np.zeros(regions.saved_size("particles") // 8 + (rank == 2))
        regions.protect("particles", lambda: particles)
        state["set-up"] = True
        with raises(MismatchError, "particles.*32 bytes.*24"), warns(RuntimeWarning, "'state' has changed"):
            regions.step()
        assert not particles.any()
        particles = np.zeros(rank + 1)
        regions.step()
        assert list(particles) == [2.5] * (rank + 1) and not regions.restarting


def test_data_that_the_program_has_dropped_is_not_saved():
    with Regions() as regions:
        u, raw = np.zeros((4, 4)), memoryview(bytearray(8))
        regions.protect("u", u[1:-1])
        regions.protect("raw", raw)
        regions.protect("input", np.ones(2), static=True)
        state = regions.protect_object("state", [])
        regions.save()
        assert regions.stats().sent_bytes > 0
        u = u + 1
        with raises(InvalidError, "no longer uses what it protected as 'u'"):
            regions.save()
        regions.protect("u", u)
        state = [*state, 1]
        with raises(InvalidError, "no longer uses what it protected as 'state'"):
            regions.save()


def test_mistakes():
    for bad, why in [({"replicas": -1}, "rank 2: replicas cannot be -1"), ({"spill_dir": 3}, "rank 2: spill_dir")]:
        with raises(InvalidError, why):
            Regions(**(bad if rank == 2 else {}))
    with raises(InvalidError, r"4\+2 needs 6 ranks"):
        Regions(parity=(4, 2))
    with raises(InvalidError, "soon"):
        Regions(every="soon")
    place = directory("mistakes")
    with Regions(spill_dir=place) as regions:
        with raises(InvalidError, "twice"):
            Regions()
        for call, arguments, why in [
            (regions.protect, ("step", 0), "'step' must be an array"),
            (regions.protect, ("u", b"fixed"), "read-only"),
            (regions.protect, ("u", np.zeros((3, 3))[:, 1:]), "not contiguous"),
            (regions.protect, ("u\0v", np.zeros(1)), "NUL"),
            (regions.protect, (None, np.zeros(1)), "must be a string"),
            (regions.protect_part, ("u", np.zeros((2, 2), order="F"), 0), "transpose"),
            (regions.protect_part, ("u", np.zeros(1), 1 << 62), "offset in bytes"),
            (regions.protect_object, ("time", 0.0), "cannot change"),
            (regions.open, ("file", "w"), "mode"),
        ]:
            with raises(InvalidError, why):
                call(*arguments)
        for _ in regions.steps(5):
            with raises(InvalidError, "takes the steps"):
                regions.save()
        with raises(InvalidError, "only one loop"):
            next(regions.steps())
        stop(regions)
    with raises(MismatchError, "step 5, past the 4 steps"), Regions(spill_dir=place) as regions:
        next(regions.steps(4))
    with Regions(spill_dir=place) as regions:
        assert next(regions.steps()) == 5


def test_run_gives_all_ranks_one_outcome():
    assert Regions(spares=1).run(lambda regions: regions.comm.allreduce(1)) == (None if rank == 2 else 2)

    def fail(regions):
        if rank == 1:
            raise KeyError("mine")
        if rmastore.detects_deaths():
            regions.comm.Barrier()

    with raises(KeyError, "mine") if rank == 1 else raises(rmastore.Error, "a rank had an exception"):
        Regions().run(fail)

    def warned(regions):
        regions.warn()
        for _ in regions.steps():
            pass

    with raises(Stopped, ""):
        Regions().run(warned)


main()
