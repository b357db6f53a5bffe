"""The library's error codes as exceptions."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from ._library import CRange, lib


class Error(Exception):
    """The base of this package's errors, and itself RMASTORE_ERR_OTHER."""

    code = 14
    """The error's number in rmastore.h."""

    _everywhere = False  # all ranks have it, so they can still close together


class RankFailedError(Error):
    """A rank has died: recover."""

    code = 1


class LostError(Error):
    """Blocks have no good copy. A load has zeroed their places, and filled all others."""

    code = 2
    blocks: Sequence[range] = ()
    """The lost blocks, sorted and merged."""
    corrupt: Sequence[range] = ()
    """Those of them that have copies, none of which passes its checksum."""


class InvalidError(Error, ValueError):
    """A bad argument or configuration. Nothing was changed."""

    code = 3


class ClosedError(Error):
    """The store is closed, or the regions have ended."""

    code = 4


class NoVersionError(Error):
    """Nothing is submitted yet, or not that version."""

    code = 5


class VersionGoneError(Error):
    """Newer versions have displaced that one."""

    code = 6


class OutOfRangeError(Error, IndexError):
    """Blocks past the end of the version."""

    code = 7


class ShortBufferError(Error, ValueError):
    """The buffer is too small for the blocks."""

    code = 8


class NoMemoryError(Error, MemoryError):
    """Some rank could not get the memory for its copies."""

    code = 9


class DiskError(Error, OSError):
    """A spill could not be written or listed."""

    code = 10


class ReleasedError(Error):
    """This rank has no part in the job any more."""

    code = 11


class ThreadError(Error):
    """MPI may not be called from this thread or process."""

    code = 12


class MPIError(Error):
    """MPI is not running, or one of the library's calls to it failed."""

    code = 13


class MismatchError(Error):
    """The checkpoint does not fit the program's regions."""

    code = 16


class Stopped(SystemExit):
    """The job was warned, and has saved. Uncaught, this ends it with status 75."""

    def __init__(self) -> None:
        super().__init__(75)


STOPPED = 15
_CLASSES = {kind.code: kind for kind in Error.__subclasses__()}

# Open MPI 5's MPI_ERR_PROC_FAILED, MPI_ERR_PROC_FAILED_PENDING and MPI_ERR_REVOKED,
# which mpi4py knows only if it was built with ULFM.
_DEATHS = (75, 76, 77)


def is_rank_failure(error: BaseException) -> bool:
    """Say whether an exception, from this package or from mpi4py, calls for a recovery."""
    if not isinstance(error, MPI.Exception) or not lib.rmastore_detects_deaths():
        return isinstance(error, RankFailedError)
    # Waitall and its kin keep the reason in their statuses.
    return error.Get_error_class() in (*_DEATHS, MPI.ERR_IN_STATUS)


def code_of(error: BaseException | None) -> int:
    """Return the code that tells other ranks of this outcome."""
    if error is None:
        return 0
    if isinstance(error, Stopped):
        return STOPPED
    if is_rank_failure(error):
        return RankFailedError.code
    return error.code if isinstance(error, Error) else Error.code


def error_of(code: int, *, everywhere: bool = False) -> Error:
    """Return the exception for the call that has just failed on this thread."""
    message = lib.rmastore_message().decode(errors="replace")
    message = re.sub(r"code \d+ was given to rmastore_(agree|settle)", "a rank had an exception", message)
    if "MPI_ERR_WIN" in message and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
        message += (
            ". Over TCP, Open MPI 4 makes windows only with --mca osc pt2pt, and not at the thread level"
            " that mpi4py asks for: set MPI4PY_RC_THREAD_LEVEL=serialized on all ranks"
        )
    error = _CLASSES.get(code, Error)(message)
    error._everywhere = everywhere and code != ThreadError.code
    if isinstance(error, LostError):
        error.blocks = listed_ranges(lib.rmastore_lost_blocks)
        error.corrupt = listed_ranges(lib.rmastore_corrupt_blocks)
    return error


def check(code: int, *, everywhere: bool = False) -> None:
    """Raise the exception for a code. A collective call has its error everywhere."""
    if code:
        raise error_of(code, everywhere=everywhere)


def listed(kind: Any, function: Any, *arguments: object) -> list[Any]:
    """Call a function that lends a list. Structures in the result are the library's."""
    start, count = ctypes.POINTER(kind)(), ctypes.c_size_t()
    check(function(*arguments, ctypes.byref(start), ctypes.byref(count)))
    return start[: count.value] if count.value else []


def listed_ranges(function: Any, *arguments: object) -> list[range]:
    return [range(r.first, r.first + r.count) for r in listed(CRange, function, *arguments)]
