"""Archives of a JSON header and arrays: written whole or not at all, and read without trust."""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.paths import FilePath, replacing

MAX_HEADER_BYTES = 2**26
#: We do not compress. Someone else may have, but arrays of numbers never shrink this much.
MAX_EXPANSION = 100
_HEADER = "header"


def write_archive(path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write a file that ``numpy.load`` also opens."""
    members: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    members.update(arrays)
    with replacing(path) as file:
        np.savez(file, **members)


class Archive:
    """An open archive. Whatever is wrong with it raises some exception, before memory is taken."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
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

    def array(
        self,
        name: str,
        wanted: tuple[int | None, ...],
        types: tuple[str, ...] = ("float64", "complex128"),
    ) -> Array:
        """An array of finite numbers with the ``wanted`` shape, where None is any length."""
        member = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            fits = len(shape) == len(wanted) and all(
                w in (None, s) for w, s in zip(wanted, shape, strict=True)
            )
            if not fits or dtype.name not in types:
                raise ValueError(f"its array {name!r} has shape {shape} and type {dtype}")
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise ValueError(f"its array {name!r} is not as long as it declares")
        # Reading to the end has zipfile verify the checksum.
        with self._zip.open(member) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        if not np.isfinite(array).all():
            raise ValueError(f"its array {name!r} holds NaN or infinity")
        return np.ascontiguousarray(array, dtype.name)
