"""One matrix or vector from a file of any supported format, which its content tells."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.errors import Error, suggestion
from fxprecond.problem.files import matlab, matrix_market, numpy_files, petsc_binary
from fxprecond.problem.files.text import open_bytes


def read_array(path: Path, variable: str | None = None) -> Any:
    """A NumPy or SciPy array of one or two axes. ``variable`` chooses among several in a file."""
    with open_bytes(path) as stream:
        try:
            readers = _contents(stream)
            return _checked(readers[_chosen(path, list(readers), variable)]())
        except Error:
            raise
        # The libraries under the readers meet a damaged file with exceptions of every kind.
        except Exception as error:
            cause = str(error).rstrip(".") or "it is damaged"
            raise Error(f"Cannot read {path}: {cause}. Mend it, or export it again.") from error


def _contents(stream: IO[bytes]) -> dict[str, Callable[[], Any]]:
    head = stream.read(256)
    stream.seek(0)
    if matrix_market.recognises(head):
        return {"1": partial(matrix_market.read, stream, head)}
    for reader in (matlab, numpy_files, petsc_binary):
        if reader.recognises(head):
            return reader.contents(stream, head)
    raise ValueError(
        "it is not Matrix Market (whose first line begins '%%MatrixMarket'), MATLAB 5 to 7, "
        "NumPy, SciPy or PETSc binary"
    )


def _chosen(path: Path, names: list[str], variable: str | None) -> str:
    if variable is None and len(names) == 1:
        return names[0]
    if variable is None:
        raise Error(
            f"{path} holds {len(names)} arrays: {', '.join(names[:30])}. "
            'Choose one with variable = "...".'
        )
    if variable not in names:
        raise Error(f"{path} holds no variable {variable!r}. {suggestion(variable, names)}")
    return variable


def _checked(array: Any) -> Any:
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or 0 in array.shape:
        raise ValueError(f"an array of type {array.dtype} and shape {array.shape} is no matrix")
    if scipy.sparse.issparse(array):
        if hasattr(array, "check_format"):
            # SciPy's compiled loops follow the indices wherever they point.
            if (np.diff(array.indptr) < 0).any():
                raise ValueError("its index pointers decrease")
            array.check_format(full_check=True)
        array = scipy.sparse.coo_array(array)
    if not np.isfinite(array.data if scipy.sparse.issparse(array) else array).all():
        raise ValueError("it holds NaN or infinity")
    return array
