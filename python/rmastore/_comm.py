"""mpi4py communicators from which a recovery can free every waiting rank.

mpi4py runs the lowercase reductions on a hidden duplicate that nobody can revoke,
and a communicator made from ours is revoked only if the library knows of it. Under
ULFM the program therefore gets subclasses that see to both.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mpi4py import MPI

from ._errors import InvalidError, MPIError, RankFailedError, check, error_of, is_rank_failure
from ._library import lib

Comm = TypeVar("Comm", bound=MPI.Comm)
Operation = Callable[[Any, Any], Any]


class _Revocable(MPI.Intracomm):
    _store: ctypes.c_void_p | None = None

    def reduce(self, sendobj: Any, op: Operation = MPI.SUM, root: int = 0) -> Any:
        values = self.gather(sendobj, root)
        return None if values is None else functools.reduce(op, values)

    def allreduce(self, sendobj: Any, op: Operation = MPI.SUM) -> Any:
        return self.bcast(self.reduce(sendobj, op))

    def scan(self, sendobj: Any, op: Operation = MPI.SUM) -> Any:
        return functools.reduce(op, self.allgather(sendobj)[: self.rank + 1])

    def exscan(self, sendobj: Any, op: Operation = MPI.SUM) -> Any:
        before = self.allgather(sendobj)[: self.rank]
        return functools.reduce(op, before) if before else None


def _registering(make: Callable[..., MPI.Comm], *, by_all: bool) -> Callable[..., MPI.Comm]:
    @functools.wraps(make)
    def method(self: _Revocable, *arguments: Any, **keywords: Any) -> MPI.Comm:
        made = make(self, *arguments, **keywords)
        if self._store:
            made = register(self._store, made)
            # A death can fail the making on some ranks only. Whoever passes the barrier
            # knows that all have the new communicator, and will revoke it.
            if by_all:
                self.Barrier()
        return made

    return method


_MAKERS = (
    "Clone",
    "Create",
    "Create_cart",
    "Create_dist_graph",
    "Create_dist_graph_adjacent",
    "Create_graph",
    "Create_group",
    "Dup",
    "Dup_with_info",
    "Split",
    "Split_type",
    "Sub",
)


def _subclass(kind: type[MPI.Intracomm]) -> type[_Revocable]:
    makers = {
        name: _registering(getattr(kind, name), by_all=name != "Create_group")
        for name in _MAKERS
        if hasattr(kind, name)
    }
    return type(kind.__name__, (_Revocable, kind), makers)


_SUBCLASSES = {kind: _subclass(kind) for kind in (MPI.Cartcomm, MPI.Graphcomm, MPI.Distgraphcomm, MPI.Intracomm)}


def _revocable(store: ctypes.c_void_p, comm: Comm) -> Comm:
    if comm and lib.rmastore_detects_deaths():
        for kind, subclass in _SUBCLASSES.items():
            if isinstance(comm, kind):
                safe = subclass(comm)
                safe._store = store
                return cast("Comm", safe)
    return comm


def handle_of(comm: MPI.Comm) -> int:
    """Return a communicator's Fortran handle, which is an int in every MPI."""
    if not isinstance(comm, MPI.Comm):
        raise InvalidError(f"the communicator must be one of mpi4py's, not {comm!r}")
    if not MPI.Is_initialized() or MPI.Is_finalized():  # converting it would abort
        raise MPIError("MPI is not running")
    return comm.py2f()


def register(store: ctypes.c_void_p, comm: Comm) -> Comm:
    check(lib.rmastore_register_comm_fortran(store, handle_of(comm)))
    return _revocable(store, comm)


def borrow(store: ctypes.c_void_p) -> MPI.Intracomm:
    """Return a store's current communicator, which stays the library's."""
    handle = ctypes.c_int()
    check(lib.rmastore_comm_fortran(store, ctypes.byref(handle)))
    return _revocable(store, MPI.Intracomm(MPI.Comm.f2py(handle.value)))


def give_back(comm: MPI.Comm | None) -> None:
    """Make a borrowed communicator COMM_NULL, so that using it is an error and not a crash."""
    if comm is not None:
        ctypes.memmove(MPI._addressof(comm), MPI._addressof(MPI.COMM_NULL), MPI._sizeof(MPI.Comm))


def check_together(code: int, comm: MPI.Comm | None, mistake: Exception | None) -> None:
    """Check a collective call to which some rank may have had a bad argument.

    Such a rank has taken part with one that the library refuses on all ranks. Here
    they learn what the real mistake was.
    """
    if not code:
        return
    error = error_of(code, everywhere=True)
    if isinstance(error, InvalidError) and comm:
        try:
            mistakes = comm.allgather(mistake and str(mistake))
        except MPI.Exception as failure:
            if is_rank_failure(failure):
                raise RankFailedError(str(failure)) from failure
            raise
        error.args = next(
            ((f"rank {rank}: {why}",) for rank, why in enumerate(mistakes) if why is not None), error.args
        )
    raise error from (None if isinstance(mistake, InvalidError) else mistake)
