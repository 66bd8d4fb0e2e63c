"""Archives of a JSON header and arrays: written whole or not at all, and read without trust."""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.paths import FilePath, replacing

MAX_HEADER_BYTES = 2**26
#: We do not compress. Someone else may have, but arrays of numbers never shrink this much.
MAX_EXPANSION = 100
#: The size of a tile of a streamed matrix, unless one column is larger.
PIECE_BYTES = 2**23
REAL = ("float64",)
_HEADER = "header"
_NUMBERS = ("float64", "complex128")

type Shape = tuple[int | None, ...]
#: An array's shape, whether it is stored by columns, and its type.
type _Declared = tuple[tuple[int, ...], bool, np.dtype[Any]]


class Tile(NamedTuple):
    """Some whole rows or some whole columns of a matrix, and the place of their first entry."""

    row: int
    column: int
    entries: Array


@dataclass(frozen=True, eq=False)
class Streamed:
    """A matrix that passes by once, in tiles, because it may be too large to hold."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    tiles: Iterator[Tile]  # to be written, they are columns, in order

    def whole(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for row, column, entries in self.tiles:
            matrix[row : row + entries.shape[0], column : column + entries.shape[1]] = entries
        return matrix


def write_archive(
    path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, Array | Streamed]
) -> None:
    """Write a file that ``numpy.load`` also opens."""
    members = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(array, Streamed):
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
                    continue
                entry = {"descr": array.dtype.str, "fortran_order": True, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, entry)
                for tile in array.tiles:
                    member.write(tile.entries.tobytes(order="F"))


class Archive:
    """An open archive. Whatever is wrong with it raises some exception, before memory is taken."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
        #: The arrays that an older format lacks, which are read as zeros.
        self.absent: tuple[str, ...] = ()
        declared = sum(member.file_size for member in self._zip.infolist())
        if declared > MAX_EXPANSION * os.fstat(file.fileno()).st_size:
            raise ValueError(f"it declares {declared:,} bytes, far more than it holds")

    def header(self) -> Any:
        """The header, or None if this is some other zip file."""
        if f"{_HEADER}.npy" not in self._zip.namelist():
            return None
        if self._zip.getinfo(f"{_HEADER}.npy").file_size > MAX_HEADER_BYTES:
            raise ValueError(f"its header is longer than {MAX_HEADER_BYTES:,} bytes")
        return json.loads(self.array(_HEADER, (None,), ("uint8",)).tobytes())

    def array(self, name: str, wanted: Shape, types: tuple[str, ...] = _NUMBERS) -> Array:
        """An array of finite numbers with the ``wanted`` shape, where None is any length."""
        if name in self.absent:
            return np.zeros([length or 0 for length in wanted])
        _, _, dtype = self._declared(name, wanted, types)
        # Reading to the end has zipfile verify the checksum.
        with self._zip.open(f"{name}.npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        return np.ascontiguousarray(_finite(name, array), dtype.name)

    def streamed(self, name: str, wanted: tuple[int, int]) -> Streamed:
        """A matrix of finite numbers, which is read and checked only as its tiles are taken."""
        shape, by_columns, dtype = self._declared(name, wanted, _NUMBERS)
        lines, length = shape[::-1] if by_columns else shape
        step = max(PIECE_BYTES // max(length * dtype.itemsize, 1), 1)

        def tiles() -> Iterator[Tile]:
            with self._zip.open(f"{name}.npy") as file:
                _read_header(file)
                for start in range(0, lines if length else 0, step):
                    data = file.read(min(step, lines - start) * length * dtype.itemsize)
                    some = _finite(name, np.frombuffer(data, dtype).reshape(-1, length))
                    yield Tile(0, start, some.T) if by_columns else Tile(start, 0, some)

        return Streamed(shape, np.dtype(dtype.name), tiles())

    def _declared(self, name: str, wanted: Shape, types: tuple[str, ...]) -> _Declared:
        member = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(member) as file:
            shape, by_columns, dtype = _read_header(file)
            fits = len(shape) == len(wanted) and all(
                w in (None, s) for w, s in zip(wanted, shape, strict=True)
            )
            if not fits or dtype.name not in types:
                raise ValueError(f"its array {name!r} has shape {shape} and type {dtype}")
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise ValueError(f"its array {name!r} is not as long as it declares")
        return shape, by_columns, dtype


def _read_header(file: IO[bytes]) -> _Declared:
    np.lib.format.read_magic(file)
    return np.lib.format.read_array_header_1_0(file)


def _finite(name: str, array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ValueError(f"its array {name!r} holds NaN or infinity")
    return array
