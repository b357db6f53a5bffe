"""Ends the process without a hang. mpi4py calls MPI_Finalize last of all, which waits for every rank."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import os
import sys

from mpi4py import MPI

from ._errors import Error, ReleasedError, check, is_rank_failure
from ._library import lib

unclosed: set[object] = set()
"""The stores and regions that are open. The library may still use their buffers."""

_OMPI_FINALIZED = 5
_rank_process = os.getpid()


def finalize() -> None:
    """End MPI, in place of MPI.Finalize, which can wait for the dead for ever.

    A program that leaves MPI to end by itself does not need this.
    """
    check(lib.rmastore_finalize())
    if not MPI.Is_finalized():
        # The job is damaged, the MPI is Open MPI, and the library has waited for the survivors
        # instead. mpi4py can only be told not to finalize before it is imported, but it asks MPI first.
        ctypes.c_int32.in_dll(lib, "ompi_mpi_state").value = _OMPI_FINALIZED


def may_close(error: BaseException | None) -> bool:
    """Say whether the other ranks will come to a collective close too, or need not."""
    if error is None or isinstance(error, ReleasedError) or is_rank_failure(error):
        return True
    if isinstance(error, SystemExit):
        return error.code in (None, 0)
    return isinstance(error, Error) and error._everywhere


def abort(status: int) -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    MPI.COMM_WORLD.Abort(status)


@atexit.register
def _at_exit() -> None:
    if os.getpid() != _rank_process or not MPI.Is_initialized() or MPI.Is_finalized():
        return
    uncaught = hasattr(sys, "last_value") and not hasattr(sys, "ps1")
    if unclosed and uncaught:
        abort(1)
    if lib.rmastore_damaged():
        finalize()
