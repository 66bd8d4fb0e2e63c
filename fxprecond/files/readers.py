"""Matrices and vectors from a file of any supported format, which its content tells."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.errors import Error
from fxprecond.files import (
    harwell_boeing,
    matlab,
    matrix_market,
    numpy_files,
    petsc_binary,
    plain_text,
)
from fxprecond.files.stored import FileContents, Listing, Source
from fxprecond.files.subscripts import root_of, select
from fxprecond.files.text import open_bytes

_FORMATS = (matrix_market, numpy_files, petsc_binary, matlab, harwell_boeing, plain_text)
_HEAD = 2048


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Name the file in whatever goes wrong."""
    try:
        yield
    except Error:
        raise
    # The libraries under the readers meet a damaged file with exceptions of every kind.
    except Exception as error:
        cause = str(error).rstrip(".") or "it is damaged"
        raise Error(f"Cannot read {source}: {cause}. Mend it, or export it again.") from error


@contextmanager
def opened(source: Source) -> Iterator[FileContents]:
    """What a file holds. Its readers work until the block ends."""
    with open_bytes(source.path) as stream, reading(source):
        head = stream.read(_HEAD)
        stream.seek(0)
        module = next((module for module in _FORMATS if module.recognises(head)), None)
        if module is None:
            raise ValueError(
                "it is not text, nor a file of MATLAB, NumPy, SciPy or PETSc's binary viewer"
            )
        contents = module.contents(stream, head, source)
        readers: dict[str, Callable[[], Any]] = {
            name: partial(_sound, read) for name, read in contents.readers.items()
        }
        yield replace(contents, readers=readers)


class ArrayReader:
    """Reads the arrays of one problem, and each of MATLAB's variables only once."""

    def __init__(self) -> None:
        self._kept: dict[Source, FileContents] = {}

    def __call__(self, source: Source) -> tuple[Any, FileContents]:
        """An array of one or two axes, or a ``Listing``; and its file's contents."""
        whole = Source(source.path, root_of(source.variable))
        if whole in self._kept:
            with reading(source):
                return checked(select(self._kept[whole], source)), self._kept[whole]
        with opened(source) as contents:
            if contents.format == "MATLAB":
                self._kept[whole] = contents
            return checked(select(contents, source)), contents


def _sound(read: Callable[[], Any]) -> Any:
    array = read()
    if hasattr(array, "check_format"):
        # SciPy's compiled loops follow the indices wherever they point.
        if (np.diff(array.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
        array.check_format(full_check=True)
    return scipy.sparse.coo_array(array) if scipy.sparse.issparse(array) else array


def checked(array: Any) -> Any:
    """Raise ``ValueError`` unless this is a matrix or vector of finite numbers."""
    if isinstance(array, Listing):
        return array
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or 0 in array.shape:
        mend = "; take a page of it, as in A(:,:,1)" if array.ndim == 3 else ""
        raise ValueError(
            f"an array of type {array.dtype} and shape {array.shape} is no matrix{mend}"
        )
    if not np.isfinite(array.data if scipy.sparse.issparse(array) else array).all():
        raise ValueError("it holds NaN or infinity")
    return array
