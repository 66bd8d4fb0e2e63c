"""PETSc's binary files, from a build with any size of index and any kind of scalar.

PETSc's own loader reads only the files of a build like itself, and trusts their headers.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.files.limits import check_declared
from fxprecond.files.petsc_scalars import SCALARS, decoded, doubt
from fxprecond.files.stored import FileContents, Source

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
#: The values that are looked at, to tell their kind.
_SAMPLE = 2**18


def _index_type(head: bytes) -> np.dtype | None:
    for size in (4, 8):
        if int.from_bytes(head[:size]) in (_MATRIX, _VECTOR):
            return np.dtype(f">i{size}")
    return None


def recognises(head: bytes) -> bool:
    return _index_type(head) is not None


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    """The objects, named by their places in the file from 1."""
    index = _index_type(head)
    assert index is not None
    end = stream.seek(0, 2)
    # The right size of scalar is the one whose objects fill the file exactly.
    for scalars in [source.scalars] if source.scalars else SCALARS:
        with suppress(EOFError):
            readers, sample = _walk(stream, end, index, scalars)
            return FileContents(
                "PETSc", readers, doubt=None if source.scalars else doubt(sample, scalars)
            )
    kind = f" of {source.scalars}" if source.scalars else ""
    raise ValueError(f"its length does not match the matrices and vectors{kind} that it declares")


def _take(stream: IO[bytes], kind: np.dtype, count: int) -> Array:
    content = stream.read(kind.itemsize * count)
    if len(content) != kind.itemsize * count:
        raise EOFError
    return np.frombuffer(content, kind).astype(kind.newbyteorder("="))


def _walk(
    stream: IO[bytes], end: int, index: np.dtype, scalars: str
) -> tuple[dict[str, Callable[[], Any]], bytes]:
    """A reader for each object, and the bytes of some of their values."""
    sample, size = bytearray(), SCALARS[scalars]
    readers: dict[str, Callable[[], Any]] = {}

    def read(start: int, shape: tuple[int, int], count: int) -> Any:
        stream.seek(start)
        if count == _DENSE:
            return decoded(stream.read(size * shape[0] * shape[1]), scalars).reshape(shape)
        pointers = np.append(0, _take(stream, index, shape[0]).cumsum())
        if pointers[-1] != count:
            raise ValueError("the lengths of its rows do not add up to its number of entries")
        columns = _take(stream, index, count)
        values = decoded(stream.read(size * count), scalars)
        return scipy.sparse.csr_array((values, columns, pointers), shape)

    place = 0
    while place < end:
        stream.seek(place)
        kind, rows = _take(stream, index, 2).tolist()
        if kind not in (_MATRIX, _VECTOR):
            raise EOFError
        columns, count = _take(stream, index, 2).tolist() if kind == _MATRIX else (1, _DENSE)
        check_declared((rows, columns), None if count == _DENSE else count)
        start = stream.tell()
        readers[str(len(readers) + 1)] = partial(read, start, (rows, columns), count)
        values = rows * columns if count == _DENSE else count
        first = start if count == _DENSE else start + (rows + count) * index.itemsize
        place = first + values * size
        if place > end:
            raise EOFError
        stream.seek(first)
        sample += stream.read(min(values * size, _SAMPLE * size - len(sample)))
    return readers, bytes(sample)
