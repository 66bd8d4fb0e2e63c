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
from fxprecond.problem.files.limits import check_declared

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1


def _index_type(head: bytes) -> np.dtype | None:
    for size in (4, 8):
        if int.from_bytes(head[:size]) in (_MATRIX, _VECTOR):
            return np.dtype(f">i{size}")
    return None


def recognises(head: bytes) -> bool:
    return _index_type(head) is not None


def contents(stream: IO[bytes], head: bytes) -> dict[str, Callable[[], Any]]:
    """A reader for each object, named by its place in the file from 1."""
    index = _index_type(head)
    assert index is not None
    end = stream.seek(0, 2)
    # The file does not name its scalars. The right kind is the one whose objects fill it exactly.
    for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
        with suppress(EOFError):
            return _walk(stream, end, index, scalar)
    raise ValueError("its length does not match the matrices and vectors that it declares")


def _take(stream: IO[bytes], kind: np.dtype, count: int) -> Array:
    content = stream.read(kind.itemsize * count)
    if len(content) != kind.itemsize * count:
        raise EOFError
    return np.frombuffer(content, kind).astype(kind.newbyteorder("="))


def _walk(
    stream: IO[bytes], end: int, index: np.dtype, scalar: np.dtype
) -> dict[str, Callable[[], Any]]:
    readers: dict[str, Callable[[], Any]] = {}
    place = 0
    while place < end:
        stream.seek(place)
        kind, rows = _take(stream, index, 2).tolist()
        if kind not in (_MATRIX, _VECTOR):
            raise EOFError
        columns, count = _take(stream, index, 2).tolist() if kind == _MATRIX else (1, _DENSE)
        check_declared((rows, columns), None if count == _DENSE else count)
        start = stream.tell()
        reader = partial(_read, stream, start, (rows, columns), count, index, scalar)
        readers[str(len(readers) + 1)] = reader
        if count == _DENSE:
            place = start + rows * columns * scalar.itemsize
        else:
            place = start + (rows + count) * index.itemsize + count * scalar.itemsize
    if place > end:
        raise EOFError
    return readers


def _read(
    stream: IO[bytes],
    start: int,
    shape: tuple[int, int],
    count: int,
    index: np.dtype,
    scalar: np.dtype,
) -> Any:
    stream.seek(start)
    if count == _DENSE:
        return _take(stream, scalar, shape[0] * shape[1]).reshape(shape)
    pointers = np.append(0, _take(stream, index, shape[0]).cumsum())
    if pointers[-1] != count:
        raise ValueError("the lengths of its rows do not add up to its number of entries")
    columns = _take(stream, index, count)
    return scipy.sparse.csr_array((_take(stream, scalar, count), columns, pointers), shape)
