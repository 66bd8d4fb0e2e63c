"""NumPy's ``.npy`` and ``.npz`` files, and SciPy's sparse ``.npz``. Pickles are refused."""

import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.files.limits import MAX_ENTRIES, check_declared
from fxprecond.files.stored import FileContents, Source

_ARRAY, _ARCHIVE = b"\x93NUMPY", b"PK\x03\x04"


def recognises(head: bytes) -> bool:
    return head.startswith((_ARRAY, _ARCHIVE))


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    if head.startswith(_ARRAY):
        return FileContents("NumPy", {"1": partial(_array, stream)})
    archive = zipfile.ZipFile(stream)
    names = archive.namelist()
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        return FileContents("SciPy", {"1": partial(_sparse, archive, stream)})
    if not any(name.endswith(".npy") for name in names):
        raise ValueError("it is an archive or a workbook; unpack it, or save it as plain text")
    return FileContents(
        "NumPy", {n.removesuffix(".npy"): partial(_member, archive, n) for n in names}
    )


def _header(stream: IO[bytes]) -> tuple[int, ...]:
    """The shape of an array of plain scalars."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, kind = read(stream)
    if kind.hasobject or kind.itemsize > 32:
        raise ValueError("it holds Python objects, which are never loaded, or records")
    return shape


def _array(stream: IO[bytes]) -> Any:
    check_declared(_header(stream))
    stream.seek(0)
    return np.lib.format.read_array(stream)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as stream:
        return _array(stream)


def _sparse(archive: zipfile.ZipFile, stream: IO[bytes]) -> Any:
    sizes = []
    for name in archive.namelist():
        with archive.open(name) as member:
            sizes.append(np.prod(_header(member), dtype=float))
    check_declared(_member(archive, "shape.npy")[:3], int(min(max(sizes), 2 * MAX_ENTRIES)))
    stream.seek(0)
    return scipy.sparse.load_npz(stream)
