"""Turns Python's values into C's. ctypes alone would cut numbers and strings short in silence."""

from __future__ import annotations

import array
import ctypes
import operator
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol, Union

from ._errors import InvalidError
from ._library import CParity, CRange

if TYPE_CHECKING:
    from typing_extensions import Buffer as _Buffer

    class _Array(Protocol):
        """NumPy declares its arrays to be buffers only from Python 3.12."""

        @property
        def __array_interface__(self) -> dict[str, Any]: ...

    Buffer = Union[_Buffer, _Array]
else:
    Buffer = Any

Ranges = Union[range, Iterable[range]]
Parity = Union[tuple[int, int], str]
Path = Union[str, "os.PathLike[str]"]

_STRIDES = 0x18  # PyBUF_STRIDES


def _address(view: memoryview) -> int | None:
    """Return where a view starts. ctypes' from_buffer refuses read-only memory and Fortran's order."""
    py_buffer = (ctypes.c_void_p * 10)()  # whose first field is the address
    ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(view), py_buffer, _STRIDES)
    address: int | None = py_buffer[0]
    ctypes.pythonapi.PyBuffer_Release(py_buffer)
    return address


class Memory:
    """A buffer's own bytes, which stay where they are while this object lives."""

    def __init__(self, what: str, data: Any, *, writable: bool) -> None:
        try:
            self.view = view = memoryview(data)
        except (TypeError, ValueError, BufferError) as error:
            raise InvalidError(f"{what} must be an array or another buffer: {error}") from None
        if not view.contiguous:
            raise InvalidError(f"{what} is not contiguous in memory")
        if writable and view.readonly:
            raise InvalidError(f"{what} is read-only")
        if "O" in re.sub(":[^:]*:", "", view.format):  # without the names of fields
            raise InvalidError(f"{what} holds Python objects, which have to be pickled")
        self.borrowed = isinstance(data, memoryview)
        self.bytes = view.nbytes
        self.address = _address(view) if self.bytes else None


def whole(what: str, value: Any, bits: int = 64) -> int:
    """Return a number that fits into that many bits without a sign."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InvalidError(f"{what} must be an integer, not {value!r}") from None
    if not 0 <= number < 1 << bits:
        raise InvalidError(f"{what} cannot be {number}")
    return number


def real(what: str, value: Any) -> float:
    try:
        return ctypes.c_double(value).value
    except (TypeError, OverflowError):
        raise InvalidError(f"{what} must be a number, not {value!r}") from None


def text(what: str, value: Any) -> bytes | None:
    if value is None:
        return None
    try:
        encoded = os.fsencode(value)
    except (TypeError, UnicodeError):
        raise InvalidError(f"{what} must be a string, not {value!r}") from None
    if b"\0" in encoded:
        raise InvalidError(f"{what} has a NUL in it: {value!r}")
    return encoded


def parity_of(value: Any) -> CParity:
    """Read None, (4, 2) or "4+2"."""
    if value is None:
        return CParity()
    if isinstance(value, str) and (written := re.fullmatch(r"\s*([0-9]{1,9})\s*\+\s*([0-9]{1,9})\s*", value)):
        value = int(written[1]), int(written[2])
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise InvalidError(f'parity must be K and M, such as (4, 2) or "4+2", not {value!r}')
    return CParity(whole("the K of parity", value[0], 31), whole("the M of parity", value[1], 31))


def sizes_of(values: Iterable[int]) -> ctypes.Array[ctypes.c_size_t]:
    try:
        numbers = array.array("Q", iter(values))
    except (TypeError, OverflowError) as error:
        raise InvalidError(f"sizes must be numbers of bytes: {error}") from None
    return (ctypes.c_size_t * len(numbers)).from_buffer(numbers)


def ranges_of(what: str, ranges: Ranges) -> ctypes.Array[CRange]:
    given = [ranges] if isinstance(ranges, range) or not isinstance(ranges, Iterable) else list(ranges)
    converted = (CRange * len(given))()
    for place, r in zip(converted, given):
        if not isinstance(r, range) or r.step != 1 or r.start < 0 or max(r.start, r.stop) >> 64:
            raise InvalidError(f"{what} must be ranges of consecutive ids, such as range(4, 8), not {r!r}")
        place.first, place.count = r.start, max(r.stop - r.start, 0)
    return converted
