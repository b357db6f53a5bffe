"""Checkpoints of named arrays and objects."""

from __future__ import annotations

import array
import ctypes
import datetime
import errno
import io
import itertools
import math
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from mpi4py import MPI

from . import _comm, _ending
from ._arguments import Buffer, Memory, Parity, Path, parity_of, real, text, whole
from ._errors import (
    STOPPED,
    ClosedError,
    InvalidError,
    MismatchError,
    RankFailedError,
    ReleasedError,
    Stopped,
    ThreadError,
    check,
    code_of,
    error_of,
)
from ._library import COptions, lib
from ._records import Stats
from ._store import stats_of

T = TypeVar("T")

_SHARED, _PART, _STATIC = 1, 2, 4
_RETURN_ERRORS, _NO_SIGNALS = 1, 2
_IMMUTABLE = (type(None), int, float, complex, str, bytes, tuple, frozenset, range)


def _references_when_alone() -> int:
    holder = [object()]
    value = holder[0]
    return sys.getrefcount(value)


_ALONE = _references_when_alone()


@dataclass
class _Region:
    name: str
    flags: int
    first: int = 0
    memory: Memory | None = None
    locate: Callable[[], Buffer] | None = None
    value: object = None  # to be pickled
    as_restored: bytes | None = None  # its pickle, until the arrays are restored too

    def place(self, data: Buffer, *, writable: bool = True) -> None:
        what, offset = f"region {self.name!r}", 0
        memory = Memory(what, data, writable=writable)
        if self.flags & _PART:
            if not memory.view.c_contiguous:
                raise InvalidError(f"{what} is in Fortran order, but parts go by rows: protect its transpose")
            row = memory.view.itemsize * math.prod((memory.view.shape or ())[1:])
            offset = whole(f"the offset in bytes of {what}", self.first * row)
        check(lib.rmastore_protect_as(_name(self.name), memory.address, memory.bytes, offset, self.flags))
        self.memory = memory

    def dropped(self) -> bool:
        """Say whether nothing but this region can reach its data, as after u = u + 1."""
        if self.value is not None:
            link: Any = self.value
            return sys.getrefcount(link) <= _ALONE
        if self.memory is None or self.memory.borrowed or not self.memory.bytes or self.flags & _STATIC:
            return False
        link = self.memory.view.obj
        while link is not None and sys.getrefcount(link) <= _ALONE:
            if isinstance(link, (bytearray, array.array)) or getattr(getattr(link, "flags", None), "owndata", False):
                return True
            link = getattr(link, "base", None)
        return False


def _name(name: str) -> bytes | None:
    if not isinstance(name, str):
        raise InvalidError(f"a name must be a string, not {name!r}")
    return text("a name", name)


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


class _Writer(io.BytesIO):
    def __init__(self, name: bytes | None) -> None:
        self._name = name

    def close(self) -> None:
        if not self.closed:
            with self.getbuffer() as view:
                code = lib.rmastore_write(self._name, Memory("a stream", view, writable=False).address, view.nbytes)
            super().close()
            check(code)

    def __del__(self) -> None:
        """Leave an unclosed stream unwritten, which the next save reports."""


class Regions:
    """A program's state, named once and then saved when due and restored after a failure.

    A process has one at a time. rmastore.h explains the options and the calls.
    """

    def __init__(
        self,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        every: int | str | datetime.timedelta | None = None,
        mtbf_seconds: float = 0,
        spill_dir: Path | None = None,
        spill_every_seconds: float = 0,
        replicas: int = 0,
        parity: Parity | None = None,
        spares: int = 0,
        signals: bool = True,
    ) -> None:
        """Look for the checkpoint of an earlier job. Collective."""
        parent, mistake = _comm.handle_of(comm), None
        options = COptions(ctypes.sizeof(COptions), flags=_RETURN_ERRORS | (0 if signals else _NO_SIGNALS))
        try:
            if isinstance(every, datetime.timedelta):
                every = f"{every.total_seconds():f}s"
            options.every = text("every", None if every is None else str(every))
            options.mtbf_seconds = real("mtbf_seconds", mtbf_seconds)
            options.spill_dir = text("spill_dir", spill_dir)
            options.spill_every_seconds = real("spill_every_seconds", spill_every_seconds)
            options.replicas = whole("replicas", replicas, 31)
            options.parity = parity_of(parity)
            options.spares = whole("spares", spares, 31)
        except InvalidError as error:
            options.spares, mistake = -1, error
        code = lib.rmastore_begin_fortran(parent, ctypes.byref(options))
        self._open = self._trying = False
        self._released = code == ReleasedError.code
        self._store = ctypes.c_void_p()
        if not self._released:
            _comm.check_together(code, comm, mistake)
            self._open = True
            _ending.unclosed.add(self)
            self._begin_try()

    def _begin_try(self) -> None:
        check(lib.rmastore_regions_store(ctypes.byref(self._store)))
        self._comm = _comm.borrow(self._store)
        self._regions: dict[str, _Region] = {}
        self._saved: dict[str, bytearray] = {}
        self._counter: array.array[int] | None = None
        self._counting = False
        self._restarting = bool(lib.rmastore_restarting())

    def _need_open(self) -> None:
        if self._released:
            raise ReleasedError("this rank is a spare that was never needed")
        if not self._open:
            raise ClosedError("the regions have ended")

    @property
    def comm(self) -> MPI.Intracomm:
        """The working ranks, which is what run() can recover. It is the library's: do not free it."""
        self._need_open()
        return self._comm

    def register(self, comm: _comm.Comm) -> _comm.Comm:
        """Have the next recovery revoke a communicator that was not made from ours. Use the result in its place."""
        self._need_open()
        return _comm.register(self._store, comm)

    def protect(self, name: str, data: Buffer | Callable[[], Buffer], *, static: bool = False) -> None:
        """Name memory that is private to this rank, in place of any other region of that name.

        data may be a function, which is asked for the buffer at each save and at the
        restore. Static memory never changes, and is saved once.
        """
        self._protect(_Region(name, _STATIC if static else 0), data)

    def protect_shared(self, name: str, data: Buffer | Callable[[], Buffer], *, static: bool = False) -> None:
        """Name memory that is equal on all ranks. Rank 0's is saved."""
        self._protect(_Region(name, _SHARED | (_STATIC if static else 0)), data)

    def protect_part(self, name: str, data: Buffer | Callable[[], Buffer], first: int, *, static: bool = False) -> None:
        """Name this rank's part of a global array, which starts at index first of its first axis."""
        self._protect(_Region(name, _PART | (_STATIC if static else 0), whole("first", first)), data)

    def _protect(self, region: _Region, data: Buffer | Callable[[], Buffer]) -> None:
        self._need_open()
        if callable(data):
            region.locate, data = data, data()
        region.place(data)
        self._regions[region.name] = region

    def protect_object(self, name: str, value: T, *, shared: bool = False) -> T:
        """Return the object that was saved under this name, or else value, and pickle it at each save."""
        if isinstance(value, _IMMUTABLE):
            kind = type(value).__name__
            raise InvalidError(f"object {name!r} is of type {kind}, which cannot change: keep it in a dict or a list")
        self.unprotect(name)
        region = _Region(name, _SHARED if shared else 0)
        saved = self._read(name)
        if saved is not None:
            value = pickle.loads(saved)
            region.as_restored = _pickled(value)
        region.value = value
        region.place(bytearray(_pickled(value)) if saved is None else saved)
        self._regions[name] = region
        return value

    def unprotect(self, name: str) -> None:
        """Forget a region, an object or a stream, if there is one of that name."""
        self._need_open()
        check(lib.rmastore_unprotect(_name(name)))
        self._regions.pop(name, None)

    def open(self, name: str, mode: Literal["rb", "wb"]) -> io.BytesIO:
        """Open a stream, for code that reads and writes restart files. It is private to this rank.

        Read it before the first step; FileNotFoundError means a first run. Write and
        close it just before each step that saves: see due().
        """
        self._need_open()
        if mode == "wb":
            return _Writer(_name(name))
        if mode != "rb":
            raise InvalidError(f"a stream's mode must be 'rb' or 'wb', not {mode!r}")
        saved = self._read(name)
        if saved is None:
            raise FileNotFoundError(errno.ENOENT, "No such stream to restore", name)
        return io.BytesIO(saved)

    @property
    def restarting(self) -> bool:
        """Whether there is a checkpoint that is yet to be restored."""
        self._need_open()
        return self._restarting

    def saved_size(self, name: str) -> int | None:
        """Return the bytes that a region has in that checkpoint: for a part, those of the whole array."""
        self._need_open()
        size: int = lib.rmastore_saved_size(_name(name), -1)
        return None if size < 0 else size

    def _read(self, name: str) -> bytearray | None:
        size = self.saved_size(name)
        if size is not None and name not in self._saved:  # the library reads each only once
            data = bytearray(size)
            check(lib.rmastore_read(_name(name), Memory(name, data, writable=True).address, size))
            self._saved[name] = data
        return self._saved.get(name)

    def steps(self, count: int | None = None) -> Iterator[int]:
        """Count like range(count), or for ever, with a step() before each number. Collective.

        The number is saved too, as the shared region "step", so a restored job goes on from there.
        """
        self._need_open()
        if self._counter is not None:
            raise InvalidError("steps() can count only one loop: make the phases of a program part of one")
        stop = None if count is None else whole("count", count, 63)
        self._counter = counter = array.array("q", [0])
        self.protect_shared("step", counter)
        self.resume()
        if stop is not None and counter[0] > stop:
            error = MismatchError(f"the checkpoint is of step {counter[0]}, past the {stop} steps of this run")
            error._everywhere = True
            raise error
        self._counting = True
        for number in itertools.count(counter[0]) if stop is None else range(counter[0], stop):
            self._step()
            yield number
            counter[0] = number + 1
        self._counting = False

    def step(self) -> None:
        """Mark a point at which the regions hold the whole state. Collective.

        The first step restores them, if there is a checkpoint, and later ones save them when
        that is due. After the scheduler's warning it saves and raises Stopped.
        """
        if self._open and self._counting:
            raise InvalidError("steps() takes the steps of its loop: call neither step() nor save() there")
        self._step()

    def _step(self) -> None:
        if not self._open or self._restarting:
            self.resume()
        elif lib.rmastore_due():
            self._refresh()
        if code := lib.rmastore_step():
            self._fail(code)

    def save(self) -> None:
        """Take a step that saves whether or not that is due. Collective."""
        if not self._open or self._counting:
            self.step()  # which refuses
        if self._restarting:
            self.resume()
        self._refresh()
        if code := lib.rmastore_save():
            self._fail(code)

    def due(self) -> bool:
        """Say whether the next step will save. Collective."""
        self._need_open()
        return bool(lib.rmastore_due())

    def resume(self) -> None:
        """Restore now and not in the first step, if there is a checkpoint. Collective."""
        self._need_open()
        if self._restarting:
            self._refresh()
        check(lib.rmastore_resume(), everywhere=True)
        self._restarting = False
        self._saved.clear()

    def _refresh(self) -> None:
        """Bring the library's view of the regions up to date, for a save or the restore."""
        for region in self._regions.values():
            if region.locate is not None:
                region.place(region.locate())
            elif region.dropped():
                remedy = "use the result of protect_object, and change it in place"
                if region.value is None:
                    remedy = "change it in place, protect the new array, or protect a function such as lambda: u"
                raise InvalidError(f"the program no longer uses what it protected as {region.name!r}: {remedy}")
            elif region.value is not None and not self._restarting:
                region.place(_pickled(region.value), writable=False)
            elif region.as_restored is not None:
                if _pickled(region.value) != region.as_restored:
                    why = f"object {region.name!r} has changed since it was restored: protect it after the set-up"
                    warnings.warn(why, RuntimeWarning, stacklevel=3)
                region.as_restored = None

    def _fail(self, code: int) -> None:
        if code != STOPPED:
            raise error_of(code, everywhere=True)
        if not self._trying:
            self.leave()
        raise Stopped

    def warn(self) -> None:
        """Act as the scheduler's warning. One rank is enough."""
        lib.rmastore_warn()

    def run(self, compute: Callable[[Regions], T]) -> T | None:
        """Call compute(self), and end the regions when it has returned on all ranks. Collective.

        Under ULFM a death leads to a recovery and another call, as in a restarted job: nothing is
        protected, and comm may have fewer ranks. Any other exception is raised on its rank, and an
        Error on the rest. A spare that is never needed gets None.
        """
        if self._released:
            return None
        self._need_open()
        again = ctypes.c_int()
        while True:
            # The exception keeps compute's arrays alive until no message can land in them.
            result, error = self._try(compute)
            code = lib.rmastore_settle(code_of(error), ctypes.byref(again))
            if not again.value:
                break
            result = error = None
            _comm.give_back(self._comm)
            self._begin_try()
        if not code:
            self.end()
            if error is None:
                return result
            raise error
        if error is None or code_of(error) == RankFailedError.code != code:
            error = error_of(code)
        # Without ULFM, damage means that the others are still waiting for this rank.
        if lib.rmastore_detects_deaths() or not lib.rmastore_damaged():
            self.leave()
        raise error

    def _try(self, compute: Callable[[Regions], T]) -> tuple[T | None, BaseException | None]:
        self._trying = True
        try:
            return compute(self), None
        except BaseException as error:
            return None, error
        finally:
            self._trying = False

    def stats(self) -> Stats:
        """Return this rank's counters."""
        self._need_open()
        return stats_of(self._store)

    def end(self) -> None:
        """Say that the computation is finished, and remove its checkpoint. Collective."""
        self._close(lib.rmastore_end)

    def leave(self) -> None:
        """End, but keep the checkpoint for the next job. Collective."""
        self._close(lib.rmastore_leave)

    def _close(self, function: Callable[[], int]) -> None:
        if not self._open:
            return
        code = function()
        if code != ThreadError.code:
            self._open = False
            _ending.unclosed.discard(self)
            _comm.give_back(self._comm)
            self._regions.clear()
        check(code)

    def __enter__(self) -> Regions:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """End, or after an exception leave, unless that would wait for ranks which know nothing of it."""
        if error is None:
            self.end()
        elif _ending.may_close(error):
            self.leave()
