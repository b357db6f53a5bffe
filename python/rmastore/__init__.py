"""Keeps an mpi4py program's data alive when its ranks die.

Regions checkpoints named arrays and objects. Store holds numbered blocks, for
programs that arrange their own recovery. Importing this package imports mpi4py.MPI.
"""

from ._ending import finalize
from ._errors import (
    ClosedError,
    DiskError,
    Error,
    InvalidError,
    LostError,
    MismatchError,
    MPIError,
    NoMemoryError,
    NoVersionError,
    OutOfRangeError,
    RankFailedError,
    ReleasedError,
    ShortBufferError,
    Stopped,
    ThreadError,
    VersionGoneError,
    is_rank_failure,
)
from ._records import VARIABLE_SIZE, Change, Config, Run, ScrubReport, Stats, Version
from ._regions import Regions
from ._store import Store, detects_deaths, library_version, progress

__all__ = [
    "VARIABLE_SIZE",
    "Change",
    "ClosedError",
    "Config",
    "DiskError",
    "Error",
    "InvalidError",
    "LostError",
    "MPIError",
    "MismatchError",
    "NoMemoryError",
    "NoVersionError",
    "OutOfRangeError",
    "RankFailedError",
    "Regions",
    "ReleasedError",
    "Run",
    "ScrubReport",
    "ShortBufferError",
    "Stats",
    "Stopped",
    "Store",
    "ThreadError",
    "Version",
    "VersionGoneError",
    "detects_deaths",
    "finalize",
    "is_rank_failure",
    "library_version",
    "progress",
]
