"""Matrix Market files, read strictly.

``scipy.io.mmread`` drops the rest of a line that it cannot parse, so that ``1.0D-3`` becomes 1,
and it doubles a symmetric matrix that is stored whole. NumPy's table reader does the work here.
"""

import io
import itertools
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.problem.files.limits import check_declared
from fxprecond.problem.files.text import encoding_of, plain_numerals

_LONGEST_LINE = 100_000
_COLUMNS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "complex": 2}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def recognises(head: bytes) -> bool:
    return head.decode(encoding_of(head), "ignore").lower().lstrip().startswith("%%matrixmarket")


def read(stream: IO[bytes], head: bytes) -> Any:
    """The matrix: sparse from the coordinate format, and dense from the array format."""
    with io.TextIOWrapper(stream, encoding_of(head), "replace") as text:
        lines = _Lines(text)
        is_sparse, field, symmetry = _banner(lines)
        shape, count = _sizes(lines, is_sparse, symmetry)
        table = _table(lines, count, 2 * is_sparse + _COLUMNS[field])
    entries = np.ones(count) if field == "pattern" else table[:, 2 * is_sparse]
    if field == "complex":
        entries = entries + 1j * table[:, -1]
    if is_sparse:
        rows, columns = _places(table[:, :2], shape)
    elif symmetry == "general":
        return entries.reshape(shape, order="F")
    else:
        columns, rows = np.triu_indices(shape[0], int(symmetry == "skew-symmetric"))
    matrix = scipy.sparse.coo_array((entries, (rows, columns)), shape)
    return matrix if symmetry == "general" else _mirrored(matrix, symmetry)


class _Lines:
    """The banner and the lines with data. It knows where it is, for messages."""

    def __init__(self, text: IO[str]) -> None:
        self._numbered = enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1)
        self._number, self._line = next(pair for pair in self._numbered if pair[1].strip())
        self.banner = self._line

    def __iter__(self) -> Iterator[str]:
        for number, line in self._numbered:
            self._number, self._line = number, line
            if len(line) == _LONGEST_LINE:
                raise self.fault(f"is longer than {_LONGEST_LINE} characters")
            if line.lstrip()[:1] not in ("", "%"):
                yield line

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"line {self._number}, {self._line.strip()[:60]!r}, {cause}")


def _banner(lines: _Lines) -> tuple[bool, str, str]:
    match lines.banner.lower().split()[1:]:
        case ["matrix", "coordinate" | "array" as layout, field, symmetry] if (
            field in _COLUMNS
            and symmetry in ("general", *_MIRRORS)
            and (layout, field) != ("array", "pattern")
        ):
            return layout == "coordinate", field, symmetry
    raise lines.fault("is not like '%%MatrixMarket matrix coordinate real general'")


def _sizes(lines: _Lines, is_sparse: bool, symmetry: str) -> tuple[tuple[int, int], int]:
    """The shape, and the number of lines to come."""
    words = next(iter(lines), "").split()
    if len(words) != 2 + is_sparse or not all(word.isdecimal() for word in words):
        raise lines.fault("should give the rows, the columns and, if sparse, the entries")
    rows, columns, *count = map(int, words)
    check_declared((rows, columns), count[0] if count else None)
    if symmetry != "general" and rows != columns:
        raise lines.fault(f"is not square, as a {symmetry} matrix must be")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    dense = rows * columns if symmetry == "general" else triangle
    return (rows, columns), count[0] if count else dense


def _table(lines: _Lines, count: int, width: int) -> Array:
    # A first row of the right width makes NumPy refuse every other width.
    body = map(plain_numerals, itertools.islice(lines, count + 1))
    try:
        table = np.loadtxt(itertools.chain(["0 " * width], body), ndmin=2, comments="%")[1:]
    except ValueError:
        raise lines.fault(f"should be {width} number(s), with decimal points") from None
    if len(table) != count:
        found = "more" if len(table) > count else len(table)
        raise ValueError(f"it declares {count} entries and holds {found}")
    return table


def _places(indices: Array, shape: tuple[int, int]) -> Array:
    valid = ((indices >= 1) & (indices <= shape) & (indices == np.floor(indices))).all(axis=1)
    if not valid.all():
        row, column = indices[valid.argmin()]
        raise ValueError(
            f"it has an entry at ({row:g}, {column:g}), outside its {shape[0]} x {shape[1]} "
            "matrix; rows and columns count from 1"
        )
    return indices.T.astype(np.int32) - 1


def _mirrored(half: scipy.sparse.coo_array, symmetry: str) -> scipy.sparse.coo_array:
    lower, upper = scipy.sparse.tril(half, -1), scipy.sparse.triu(half, 1)
    if abs(lower).multiply(abs(upper).T).count_nonzero():
        raise ValueError(
            f"it is marked {symmetry} and yet stores both triangles; mark it 'general'"
        )
    other = (lower + upper).T
    other.data = _MIRRORS[symmetry](other.data)
    return half + other
