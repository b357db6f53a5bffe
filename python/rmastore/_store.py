"""The store of numbered blocks."""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import pickle
import warnings
from collections.abc import Iterable, Iterator
from ctypes import byref, c_int, c_size_t, c_uint64, c_void_p
from typing import Any, TypeVar, overload

from mpi4py import MPI

from . import _comm, _ending
from ._arguments import Buffer, Memory, Ranges, ranges_of, whole
from ._errors import InvalidError, ShortBufferError, ThreadError, check, code_of, listed, listed_ranges
from ._library import CConfig, CRange, CRedundancy, CRun, CVersion, lib
from ._records import VARIABLE_SIZE, Change, Config, Run, ScrubReport, Stats, Version

Out = TypeVar("Out", bound=Buffer)


def detects_deaths() -> bool:
    """Say whether MPI reports deaths (ULFM). It is False until a store or regions are opened."""
    return bool(lib.rmastore_detects_deaths())


def progress() -> None:
    """Let MPI serve other ranks' loads once, from within a long computation."""
    check(lib.rmastore_progress())


def library_version() -> str:
    """Return the release of librmastore that is in use."""
    return str(lib.rmastore_library_version().decode())


def stats_of(store: c_void_p) -> Stats:
    counters = (c_uint64 * (1 + len(Stats._fields)))()
    counters[0] = ctypes.sizeof(counters)
    check(lib.rmastore_get_stats(store, counters))
    return Stats(*counters[1:])


def _config_in_c(config: Config) -> CConfig:
    if not isinstance(config, Config):
        raise InvalidError(f"the configuration must be a Config, not {config!r}")
    return config._in_c()


def _number(version: int | None) -> int:
    return 0 if version is None else whole("version", version)


class _Submission:
    """Runs in C's form, or after a mistake, one that fails the submit on all ranks."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.mistake: Exception | None = None
        try:
            self._held = [self._convert(run) for run in runs]
            converted = [run for run, _ in self._held]
        except Exception as error:  # the iterable may run any code
            self.mistake, converted = error, [CRun(flags=-1)]
        self.runs = (CRun * len(converted))(*converted)

    @staticmethod
    def _convert(run: Run) -> tuple[CRun, Memory]:
        if not isinstance(run, Run):
            raise InvalidError(f"a run must be a Run, not a {type(run).__name__}")
        return run._in_c()


class _Family:
    """What a store has in common with its siblings."""

    def __init__(self, handle: c_void_p) -> None:
        self.comm = _comm.borrow(handle)
        self.started: dict[int | None, _Submission] = {}  # whose buffers the library may be reading


class Store:
    """Copies of numbered blocks in the memory of a communicator's ranks.

    Each method is the function of that name in rmastore.h. Blocks are named by Python's
    ranges, and a version of None is the newest.
    """

    def __init__(self, comm: MPI.Intracomm, config: Config) -> None:
        """Make an empty store over the ranks of comm, which is left as it is. Collective."""
        parent, self._handle, mistake = _comm.handle_of(comm), c_void_p(), None
        try:
            settings = _config_in_c(config)
        except InvalidError as error:
            settings, mistake = CConfig(), error
        _comm.check_together(lib.rmastore_open_fortran(parent, byref(settings), byref(self._handle)), comm, mistake)
        self._block_size = config.block_size
        self._family = _Family(self._handle)
        _ending.unclosed.add(self._family)

    def sibling(self, config: Config) -> Store:
        """Make another store on the same ranks, which shares this one's recoveries and its close."""
        other = object.__new__(Store)
        other._handle = c_void_p()
        check(lib.rmastore_sibling(self._handle, byref(_config_in_c(config)), byref(other._handle)))
        other._block_size, other._family = config.block_size, self._family
        return other

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator for the program's own work, or COMM_NULL on a waiting spare.

        It is the store's: do not free it. A recovery or a close turns it into COMM_NULL.
        """
        return self._family.comm

    def register(self, comm: _comm.Comm) -> _comm.Comm:
        """Have the next recovery revoke a communicator that was not made from ours. Use the result in its place."""
        return _comm.register(self._handle, comm)

    def close(self) -> None:
        """End the store and its siblings, and release the spares. Collective. A second close does nothing."""
        if self._family not in _ending.unclosed:
            return
        code = lib.rmastore_close(self._handle)
        if code != ThreadError.code:
            _ending.unclosed.discard(self._family)
            _comm.give_back(self.comm)
            self._family.started.clear()
        check(code)

    def __enter__(self) -> Store:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Close, unless that would wait for ranks which know nothing of the exception."""
        if _ending.may_close(error):
            self.close()

    def submit(self, first: int, data: Buffer) -> int:
        """Store a new version, to which this rank gives the blocks from first on. Collective.

        The result is the version's number.
        """
        return self.submit_runs([Run(first, data)])

    def submit_runs(self, runs: Iterable[Run]) -> int:
        """Submit any number of runs."""
        given, number = _Submission(runs), c_uint64()
        code = lib.rmastore_submit_runs(self._handle, given.runs, len(given.runs), byref(number))
        _comm.check_together(code, self.comm, given.mistake)
        return number.value

    def submit_objects(self, first: int, objects: Iterable[object]) -> int:
        """Submit each object, pickled, as one block of a store with VARIABLE_SIZE."""

        def runs() -> Iterator[Run]:
            self._need_variable_size()
            pickles = [pickle.dumps(value, pickle.HIGHEST_PROTOCOL) for value in objects]
            yield Run(first, b"".join(pickles), sizes=map(len, pickles))

        return self.submit_runs(runs())

    def start(self, runs: Iterable[Run]) -> None:
        """Begin submit_runs. Collective. The data must not change until the submit has finished."""
        given = _Submission(runs)
        code = lib.rmastore_start(self._handle, given.runs, len(given.runs))
        if code != ThreadError.code:
            self._family.started[self._handle.value] = given
        _comm.check_together(code, self.comm, given.mistake)

    def test(self) -> bool:
        """Move the started submit along, and say whether it has finished, well or not."""
        done = c_int()
        check(lib.rmastore_test(self._handle, byref(done)))
        return bool(done.value)

    def wait(self) -> int:
        """Wait for the started submit, and return its version's number."""
        number = c_uint64()
        code = lib.rmastore_wait(self._handle, byref(number))
        if code != ThreadError.code:
            self._family.started.pop(self._handle.value, None)
        check(code)
        return number.value

    @overload
    def load(self, ranges: Ranges, out: None = None, *, version: int | None = None) -> bytearray: ...
    @overload
    def load(self, ranges: Ranges, out: Out, *, version: int | None = None) -> Out: ...
    def load(self, ranges: Ranges, out: Any = None, *, version: int | None = None) -> Any:
        """Read blocks into out, or a new bytearray, end to end and in the order asked. Not collective."""
        wanted, number = ranges_of("the blocks", ranges), _number(version)
        if out is None:
            if self._block_size == VARIABLE_SIZE:
                out = bytearray(sum(self._sizes(wanted, number)))
            else:
                out = bytearray(self._count(wanted, number) * self._block_size)
        return self._load(wanted, number, out)

    def load_objects(self, ranges: Ranges, *, version: int | None = None) -> list[Any]:
        """Load and unpickle blocks of submit_objects. Not collective."""
        self._need_variable_size()
        wanted, number = ranges_of("the blocks", ranges), _number(version)
        sizes = self._sizes(wanted, number)
        data = memoryview(self._load(wanted, number, bytearray(sum(sizes))))
        return [pickle.loads(data[end - size : end]) for size, end in zip(sizes, itertools.accumulate(sizes))]

    def sizes(self, ranges: Ranges, *, version: int | None = None) -> list[int]:
        """Return the bytes of each block. Not collective."""
        return self._sizes(ranges_of("the blocks", ranges), _number(version))

    def _need_variable_size(self) -> None:
        if self._block_size != VARIABLE_SIZE:
            raise InvalidError("objects need a store whose block_size is VARIABLE_SIZE")

    def _load(self, wanted: ctypes.Array[CRange], number: int, out: Out) -> Out:
        memory = Memory("out", out, writable=True)
        check(lib.rmastore_load(self._handle, number, wanted, len(wanted), memory.address, memory.bytes))
        return out

    def _count(self, wanted: ctypes.Array[CRange], number: int) -> int:
        """Count blocks that memory is to be allocated for. If some do not exist, the library says so first."""
        blocks = {n: v.blocks for v in self.versions() for n in (0, v.number)}
        if any(r.first + r.count > blocks.get(number, 0) for r in wanted):
            with contextlib.suppress(ShortBufferError):
                self._load(wanted, number, bytearray())
        return sum(r.count for r in wanted)

    def _sizes(self, wanted: ctypes.Array[CRange], number: int) -> list[int]:
        sizes = (c_size_t * self._count(wanted, number))()
        check(lib.rmastore_sizes(self._handle, number, wanted, len(wanted), sizes, len(sizes)))
        return sizes[:]

    def versions(self) -> list[Version]:
        """Return the versions that can be loaded, oldest first."""
        return [self._describe(v) for v in listed(CVersion, lib.rmastore_versions, self._handle)]

    def _describe(self, v: CVersion) -> Version:
        has = CRedundancy(ctypes.sizeof(CRedundancy))
        check(lib.rmastore_get_redundancy(self._handle, v.number, byref(has)))
        parity = (has.parity.k, has.parity.m) if has.parity.k else None
        return Version(v.number, v.blocks, v.bytes, v.replicas, v.domains, has.domain_tolerance, parity)

    def owned(self) -> list[range]:
        """Return the blocks that this rank gave to the newest version, and its shares since."""
        return listed_ranges(lib.rmastore_owned, self._handle)

    def agree(self, error: BaseException | None = None) -> None:
        """Return on all ranks if none has an error, and otherwise raise on all. Collective."""
        check(lib.rmastore_agree(self._handle, code_of(error)), everywhere=True)

    def recover(self, lost: Iterable[int] = ()) -> Change:
        """Make the store usable after a death, with a new comm. Collective over the survivors.

        Where MPI does not detect deaths, each lists the same ranks of MPI.COMM_WORLD.
        """
        try:
            ranks, mistake = [whole("a lost rank", rank, 31) for rank in lost], None
        except (InvalidError, TypeError) as error:
            ranks, mistake = [-1], InvalidError(f"lost must list ranks: {error}")
        code = lib.rmastore_recover(self._handle, (c_int * len(ranks))(*ranks), len(ranks), None)
        if mistake and code == InvalidError.code:
            mistake._everywhere = True
            raise mistake
        return self._changed(code)

    def await_promotion(self) -> Change:
        """Sleep, as a spare, until a recovery gives this rank a place. If none does, raise ReleasedError."""
        return self._changed(lib.rmastore_await(self._handle, None))

    def _changed(self, code: int) -> Change:
        check(code, everywhere=True)
        _comm.give_back(self.comm)
        self._family.comm = _comm.borrow(self._handle)
        return Change(
            listed(c_int, lib.rmastore_lost_ranks, self._handle),
            listed(c_int, lib.rmastore_promoted_ranks, self._handle),
        )

    def share(self) -> list[range]:
        """Return the blocks of this store that the last recovery handed to this rank."""
        return listed_ranges(lib.rmastore_share, self._handle)

    def repair(self) -> None:
        """Rebuild the copies that died. Collective."""
        check(lib.rmastore_repair(self._handle), everywhere=True)

    def scrub(self) -> ScrubReport:
        """Verify every copy and mend bad ones. Collective."""
        counts = (c_uint64 * len(ScrubReport._fields))()
        check(lib.rmastore_scrub(self._handle, counts), everywhere=True)
        return ScrubReport(*counts)

    def spill(self, version: int | None = None) -> None:
        """Start writing a version to spill_dir in the background. Collective."""
        try:
            number, mistake = _number(version), None
        except InvalidError as error:
            number, mistake = (1 << 64) - 1, error
        code = lib.rmastore_spill(self._handle, number)
        if mistake:
            raise mistake
        check(code, everywhere=True)

    def flush(self) -> None:
        """Wait until the spill is complete on disk. Collective."""
        check(lib.rmastore_flush(self._handle), everywhere=True)

    def restore(self) -> int:
        """Take the newest whole version that an earlier job has left, and return its number. Collective.

        NoVersionError means a first run. If newer versions were passed over, rank 0 warns of them.
        """
        number, skipped = c_uint64(), ctypes.c_char_p()
        check(lib.rmastore_restore(self._handle, byref(number), byref(skipped)), everywhere=True)
        if skipped.value and self.comm.rank == 0:
            warnings.warn(skipped.value.decode(errors="replace"), RuntimeWarning, stacklevel=2)
        return number.value

    def stats(self) -> Stats:
        """Return this rank's counters."""
        return stats_of(self._handle)
