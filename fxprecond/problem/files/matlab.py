"""The dense and sparse matrices in MATLAB's files of versions 5 to 7.

``scipy.io.loadmat`` trusts the tags in a file: one damaged byte can crash the process.
"""

import struct
import zlib
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.problem.files.limits import check_declared

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1"}
_COMPRESSED = 15
_SPARSE, _NUMERIC, _OPAQUE = 5, range(6, 16), 17
_IS_LOGICAL, _IS_COMPLEX = 0x200, 0x800
#: Enough of a variable to hold its name, compressed or not.
_HEAD = 4096


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB")


def contents(stream: IO[bytes], head: bytes) -> dict[str, Callable[[], Any]]:
    """A reader for each variable, by its name."""
    if head.startswith(b"MATLAB 7.3"):
        raise ValueError("it is of MATLAB's version 7.3; save it with save(..., '-v7')")
    order = "<" if head[126:128] == b"IM" else ">"
    readers: dict[str, Callable[[], Any]] = {}
    place, end = 128, stream.seek(0, 2)
    while place < end:
        stream.seek(place)
        kind, length = struct.unpack(f"{order}II", stream.read(8))
        if place + 8 + length > end:
            raise ValueError("it is cut short")
        start = partial(_Variable, stream, place + 8, order, kind == _COMPRESSED)
        if name := start(min(length, _HEAD)).name:
            readers[name] = partial(_read, start, length)
        place += 8 + length
    return readers


def _read(start: Callable[[int], "_Variable"], length: int) -> Any:
    return start(length).matrix()


class _Variable:
    """One variable, whose tagged elements are read in turn."""

    def __init__(
        self, stream: IO[bytes], place: int, order: str, compressed: bool, length: int
    ) -> None:
        stream.seek(place)
        self._rest = memoryview(stream.read(length))
        self._order = order
        self._inflater = zlib.decompressobj() if compressed else None
        if compressed:
            self._take(8)
        self._flags = int(self._element()[0])
        self._class = self._flags & 0xFF
        self._shape = () if self._class == _OPAQUE else tuple(self._element().tolist())
        self.name = self._element().tobytes().decode()

    def _take(self, count: int) -> bytes | memoryview:
        taken: bytes | memoryview
        if self._inflater and count:
            taken = self._inflater.decompress(self._rest, count)
            self._rest = memoryview(self._inflater.unconsumed_tail)
        else:
            taken, self._rest = self._rest[:count], self._rest[count:]
        if len(taken) != count:
            raise ValueError("it is cut short")
        return taken

    def _element(self, forced: str | None = None) -> Array:
        tag = self._take(8)
        code, length = struct.unpack(f"{self._order}II", tag)
        is_small = code >> 16 > 0  # up to four bytes are stored in the tag itself
        if is_small:
            code, length = code & 0xFFFF, code >> 16
        if code not in _TYPES:
            raise ValueError("it is damaged")
        kind = np.dtype(self._order + (forced or _TYPES[code]))
        check_declared((), length // kind.itemsize)
        content = tag[4 : 4 + length] if is_small else self._take(length + -length % 8)[:length]
        return np.frombuffer(content, kind)

    def matrix(self) -> Any:
        is_sparse = self._class == _SPARSE
        if not is_sparse and self._class not in _NUMERIC:
            raise ValueError(f"{self.name} is not a numeric matrix; save each matrix by itself")
        check_declared(self._shape, 0 if is_sparse else None)
        rows, pointers = (self._element(), self._element()) if is_sparse else (None, None)
        entries = self._element("u1" if self._flags & _IS_LOGICAL else None).astype(float)
        if self._flags & _IS_COMPLEX:
            entries = entries + 1j * self._element()
        if self._inflater:
            self._inflater.decompress(self._rest, 8)
            if not self._inflater.eof:  # only the end of the stream tests its checksum
                raise ValueError("it is damaged")
        if rows is None or pointers is None:
            return entries.reshape(self._shape, order="F")
        count = pointers[-1]
        csc = (entries[:count], rows[:count].astype(int), pointers.astype(int))
        return scipy.sparse.csc_array(csc, self._shape)
