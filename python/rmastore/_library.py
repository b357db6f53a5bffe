"""Loads librmastore, and declares what rmastore.h does."""

from __future__ import annotations

import ctypes
import os
from ctypes import POINTER, c_char_p, c_double, c_int, c_size_t, c_ssize_t, c_uint64, c_void_p
from pathlib import Path
from typing import Any

from mpi4py import MPI

_SONAME = "librmastore.so.1"


class CRange(ctypes.Structure):
    _fields_ = (("first", c_uint64), ("count", c_uint64))


class CParity(ctypes.Structure):
    _fields_ = (("k", c_int), ("m", c_int))


class CConfig(ctypes.Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("block_size", c_size_t),
        ("replicas", c_int),
        ("keep", c_int),
        ("range_bytes", c_size_t),
        ("spill_dir", c_char_p),
        ("flags", c_int),
        ("spares", c_int),
        ("domain", c_char_p),
        ("link_gbps", c_double),
        ("timeout_seconds", c_double),
        ("reserve_bytes", c_uint64),
        ("resident", c_char_p),
        ("resident_dir", c_char_p),
        ("parity", CParity),
    )


class CRun(ctypes.Structure):
    _fields_ = (
        ("first", c_uint64),
        ("data", c_void_p),
        ("bytes", c_size_t),
        ("sizes", POINTER(c_size_t)),
        ("size_count", c_size_t),
        ("changed", POINTER(CRange)),
        ("changed_count", c_size_t),
        ("flags", c_int),
    )


class CVersion(ctypes.Structure):
    _fields_ = (
        ("number", c_uint64),
        ("blocks", c_uint64),
        ("bytes", c_uint64),
        ("replicas", c_int),
        ("domains", c_int),
    )


class CRedundancy(ctypes.Structure):
    _fields_ = (("struct_size", c_size_t), ("replicas", c_int), ("parity", CParity), ("domain_tolerance", c_int))


class COptions(ctypes.Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("every", c_char_p),
        ("mtbf_seconds", c_double),
        ("spill_dir", c_char_p),
        ("spill_every_seconds", c_double),
        ("replicas", c_int),
        ("spares", c_int),
        ("flags", c_int),
        ("parity", CParity),
    )


# The functions that take an argument which ctypes would otherwise cut to an int.
_ARGUMENTS: dict[str, tuple[Any, ...]] = {
    "submit_runs": (c_void_p, c_void_p, c_size_t, c_void_p),
    "start": (c_void_p, c_void_p, c_size_t),
    "load": (c_void_p, c_uint64, c_void_p, c_size_t, c_void_p, c_size_t),
    "sizes": (c_void_p, c_uint64, c_void_p, c_size_t, c_void_p, c_size_t),
    "get_redundancy": (c_void_p, c_uint64, c_void_p),
    "recover": (c_void_p, c_void_p, c_size_t, c_void_p),
    "spill": (c_void_p, c_uint64),
    "protect_as": (c_char_p, c_void_p, c_size_t, c_uint64, c_int),
    "saved_size": (c_char_p, c_ssize_t),
    "read": (c_char_p, c_void_p, c_size_t),
    "write": (c_char_p, c_void_p, c_size_t),
}
_RESULTS: dict[str, Any] = {"message": c_char_p, "library_version": c_char_p, "saved_size": c_ssize_t}


class _SymbolInfo(ctypes.Structure):
    _fields_ = (("file", c_char_p), ("base", c_void_p), ("name", c_char_p), ("address", c_void_p))


def _mpi_of(library: ctypes.CDLL) -> str | None:
    """Return the file of the MPI that a library is linked to."""
    if not hasattr(library, "PMPI_Init"):
        return None
    info = _SymbolInfo()
    ctypes.CDLL("libdl.so.2").dladdr(library.PMPI_Init, ctypes.byref(info))
    return os.path.realpath(os.fsdecode(info.file))


def _load() -> ctypes.CDLL:
    own = Path(__file__).with_name(_SONAME)
    path = os.environ.get("RMASTORE_LIBRARY") or (str(own) if own.exists() else _SONAME)
    # Some builds of mpi4py name no MPI, and load one for the whole process.
    theirs = _mpi_of(ctypes.CDLL(MPI.__file__)) or _mpi_of(ctypes.CDLL(None))
    remedy = "install rmastore again with the mpicc of mpi4py's MPI on PATH, or name it with MPICC"
    try:
        library = ctypes.CDLL(path)
    except OSError as error:
        raise ImportError(f"cannot load {path}: {error}. mpi4py uses {theirs}: {remedy}") from None
    if not hasattr(library, "rmastore_library_version"):
        raise ImportError(f"{path} is not librmastore")
    ours = _mpi_of(library)
    if theirs and ours != theirs:
        raise ImportError(
            f"mpi4py and rmastore use different MPIs: mpi4py has {theirs}, and {path} has {ours}; {remedy}"
        )
    try:
        for name, arguments in _ARGUMENTS.items():
            getattr(library, "rmastore_" + name).argtypes = arguments
        for name, result in _RESULTS.items():
            getattr(library, "rmastore_" + name).restype = result
    except AttributeError:
        raise ImportError(f"{path} is older than this package: it lacks rmastore_{name}") from None
    return library


lib = _load()
