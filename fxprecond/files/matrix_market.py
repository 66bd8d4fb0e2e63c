"""Matrix Market files, read strictly.

``scipy.io.mmread`` drops the rest of a line that it cannot parse, so that ``1.0D-3`` becomes 1,
and it doubles a symmetric matrix that is stored whole. NumPy's table reader does the work here.
"""

import itertools
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.files.limits import check_declared
from fxprecond.files.lines import Lines, opening
from fxprecond.files.stored import FileContents, Source
from fxprecond.files.symmetry import SYMMETRIES, mirrored, stores_both

_COLUMNS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "complex": 2}


def recognises(head: bytes) -> bool:
    """A misplaced or misspelt banner counts, or the file would pass for a list of entries."""
    return "%matrixmarket" in opening(head).lower().replace(" ", "")


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    return FileContents("Matrix Market", {"1": lambda: _read(Lines(stream, head))})


def _read(lines: Lines) -> Any:
    """The matrix: sparse from the coordinate format, and dense from the array format."""
    axes, is_sparse, field, symmetry = _banner(lines)
    shape, count = _sizes(lines, axes, is_sparse, symmetry)
    indices = axes * is_sparse
    table = lines.table(itertools.islice(lines.data(("%",)), count + 1), indices + _COLUMNS[field])
    if len(table) != count:
        found = "more" if len(table) > count else len(table)
        raise ValueError(f"it declares {count} entries and holds {found}")
    entries = np.ones(count) if field == "pattern" else table[:, indices]
    if field == "complex":
        entries = entries + 1j * table[:, -1]
    if is_sparse:
        places = table[:, :2] if axes == 2 else np.column_stack([table[:, 0], np.ones(count)])
        rows, columns = _places(places, shape)
    elif symmetry == "general":
        return entries.reshape(shape, order="F")
    else:
        columns, rows = np.triu_indices(shape[0], int(symmetry == "skew-symmetric"))
    matrix = scipy.sparse.coo_array((entries, (rows, columns)), shape)
    if symmetry == "general":
        return matrix
    if stores_both(matrix):
        raise ValueError(
            f"it is marked {symmetry} and yet stores both triangles; mark it 'general'"
        )
    return mirrored(matrix, symmetry)


def _banner(lines: Lines) -> tuple[int, bool, str, str]:
    """The number of axes, whether entries have indices, their kind, and the symmetry."""
    match next(lines.data(())).lower().split():
        case ["%%matrixmarket", "matrix", layout, field, symmetry]:
            axes = 2
        case ["%%matrixmarket", "vector", layout, field, *rest] if rest in ([], ["general"]):
            axes, symmetry = 1, "general"
        case _:
            axes, layout, field, symmetry = 0, "", "", ""
    is_known = layout == "coordinate" or (layout == "array" and field != "pattern")
    if not is_known or field not in _COLUMNS or symmetry not in SYMMETRIES:
        raise lines.fault("is not like '%%MatrixMarket matrix coordinate real general'")
    return axes, layout == "coordinate", field, symmetry


def _sizes(lines: Lines, axes: int, is_sparse: bool, symmetry: str) -> tuple[tuple[int, int], int]:
    """The shape, and the number of lines to come."""
    words = next(lines.data(("%",)), "").split()
    if axes == 1 and len(words) == 1:  # Lis lists every entry of a vector, and gives no count
        words = [words[0], "1", *words[:is_sparse]]
    elif axes == 1 and is_sparse:
        words.insert(1, "1")
    if len(words) != 2 + is_sparse or not all(word.isdecimal() for word in words):
        raise lines.fault("should give the rows, the columns and, if sparse, the entries")
    rows, columns, *count = map(int, words)
    check_declared((rows, columns), count[0] if count else None)
    if symmetry != "general" and rows != columns:
        raise lines.fault(f"is not square, as a {symmetry} matrix must be")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    dense = rows * columns if symmetry == "general" else triangle
    return (rows, columns), count[0] if count else dense


def _places(indices: Array, shape: tuple[int, int]) -> Array:
    valid = ((indices >= 1) & (indices <= shape) & (indices == np.floor(indices))).all(axis=1)
    if not valid.all():
        row, column = indices[valid.argmin()]
        raise ValueError(
            f"it has an entry at ({row:g}, {column:g}), outside its {shape[0]} x {shape[1]} "
            "matrix; rows and columns count from 1"
        )
    return indices.T.astype(np.int32) - 1
