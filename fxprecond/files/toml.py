"""A problem from a TOML file that names matrices exported from any code."""

import math
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.files.description import Description, Term, read_description
from fxprecond.files.fitting import FittedArrays
from fxprecond.files.limits import MAX_ENTRIES
from fxprecond.files.stored import Source


def read_problem(path: str | os.PathLike[str], comm: MPI.Intracomm) -> dict[str, Any]:
    """The arguments of ``from_matrices`` that the file describes. Collective."""
    with collective(comm):
        given = read_description(Path(path))
        arrays = FittedArrays(_sources(given.matrices), _sources(given.vectors))
        arrays.check_scalars(_sources(given.operator))
        _check_sizes(path, given, arrays)

        def matrices(terms: list[Term]) -> list[tuple[str, Any]]:
            return [(term.coefficient, arrays.matrix(term.source)) for term in terms]

        def vectors(terms: list[Term]) -> list[tuple[str, Any]]:
            return [
                (term.coefficient, arrays.vectors(term.source)) for term in terms if term.source
            ]

        operator, rhs = matrices(given.operator), vectors(given.rhs)
        options: dict[str, Any] = {
            key: [block for _, block in vectors(terms)] for key, terms in given.null_spaces.items()
        }
        options["outputs"] = {name: vectors(terms) for name, terms in given.outputs.items()}
        if given.product:
            options["product"] = arrays.matrix(given.product.source, is_hermitian=True)
        if given.time_derivatives:
            options["time_derivatives"] = {
                n: matrices(t) for n, t in given.time_derivatives.items()
            }
        if given.inputs:
            options["inputs"] = {name: vectors(terms) for name, terms in given.inputs.items()}
        start = given.initial
        options["initial"] = vectors(start) if isinstance(start, list) else start
    return {"operator": operator, "rhs": rhs or None, "parameters": given.parameters, **options}


def _sources(terms: list[Term]) -> list[Source]:
    return [term.source for term in terms if term.source]


def _check_sizes(path: object, given: Description, arrays: FittedArrays) -> None:
    """Refuse small sparse files that would grow large in memory."""
    rows, stored = arrays.size, sum(arrays.entries(term.source) for term in given.matrices)
    blocks = [arrays.vectors(source) for source in _sources(given.vectors)]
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
