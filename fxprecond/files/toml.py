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
from fxprecond.problem.matrices import from_matrices
from fxprecond.problem.problem import Problem


def from_toml(path: str | os.PathLike[str], *, comm: MPI.Intracomm | None = None) -> Problem:
    """The problem ``Σ_k θ_k(ξ) A_k u = Σ_j φ_j(ξ) b_j`` that a TOML file describes. Collective.

    The file gives parameter ranges, coefficient expressions and the files of the matrices:
    Matrix Market, MATLAB, Harwell-Boeing, Abaqus, plain text, NumPy, SciPy or PETSc binary.
    Every rank reads them whole and keeps its own rows. Nothing in them is run as code.

    Args:
        path: The TOML file. The paths in it are relative to its folder.
        comm: The ranks that share the problem. Default: all.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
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
    return from_matrices(operator, rhs or None, given.parameters, comm=comm, **options)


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
