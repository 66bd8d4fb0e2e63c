"""A problem from a TOML file that names matrices exported from any code."""

import math
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.files.description import Term, read_description, terms_in
from fxprecond.files.fitting import FittedArrays
from fxprecond.files.limits import MAX_ENTRIES
from fxprecond.files.stored import Source


def read_problem(path: str | os.PathLike[str], comm: MPI.Intracomm) -> dict[str, Any]:
    """The arguments of ``from_matrices`` that the file describes. Collective."""
    with collective(comm):
        given = read_description(Path(path))
        matrices = [term for term in terms_in(given) if term.is_matrix]
        vectors = [term for term in terms_in(given) if not term.is_matrix]
        arrays = FittedArrays(_sources(matrices), _sources(vectors))
        arrays.check_scalars(_sources(given["operator"]))
        _check_sizes(path, matrices, vectors, arrays)
        return _filled(given, arrays)


def _filled(given: Any, arrays: FittedArrays) -> Any:
    """With each term's array in its place."""
    match given:
        case dict():
            return {key: _filled(part, arrays) for key, part in given.items()}
        case list():
            return [_filled(part, arrays) for part in given]
        case Term(coefficient, source, is_matrix, is_bare):
            if is_matrix or source is None:
                array = arrays.matrix(source, is_hermitian=is_bare)
            else:
                array = arrays.vectors(source)
            return array if is_bare else (coefficient, array)
    return given


def _sources(terms: list[Term]) -> list[Source]:
    return [term.source for term in terms if term.source]


def _check_sizes(
    path: object, matrices: list[Term], vectors: list[Term], arrays: FittedArrays
) -> None:
    """Refuse small sparse files that would grow large in memory."""
    rows, stored = arrays.size, sum(arrays.entries(term.source) for term in matrices)
    blocks = [arrays.vectors(source) for source in _sources(vectors)]
    if stored < rows:
        raise Error(
            f"In {path}: the operator has {rows:,} rows and only {stored:,} entries, so it is "
            "singular. Check the sizes in its files."
        )
    if (dense := sum(math.prod(block.shape) for block in blocks)) > MAX_ENTRIES:
        raise Error(
            f"In {path}: the right-hand side and the outputs have {dense:,} entries, zeros "
            f"included, and the limit is {MAX_ENTRIES:,}. Give vectors, or a few of them."
        )
