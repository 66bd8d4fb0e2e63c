"""A problem from a TOML file that names matrices exported from any code."""

import math
import os
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.problem.files.arrays import read_array
from fxprecond.problem.files.description import Term, read_description
from fxprecond.problem.files.limits import MAX_ENTRIES
from fxprecond.problem.matrices import from_matrices
from fxprecond.problem.problem import Problem


def from_toml(path: str | os.PathLike[str], *, comm: MPI.Intracomm | None = None) -> Problem:
    """The problem ``Σ_k θ_k(ξ) A_k u = Σ_j φ_j(ξ) b_j`` that a TOML file describes. Collective.

    The file gives parameter ranges, coefficient expressions and the files of the matrices:
    Matrix Market, MATLAB, NumPy, SciPy or PETSc binary. Every rank reads them whole and keeps
    its own rows. Nothing in them is run as code.

    Args:
        path: The TOML file. The paths in it are relative to its folder.
        comm: The ranks that share the problem. Default: all.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    read = cache(read_array)

    def pairs(terms: list[Term]) -> list[tuple[str, Any]]:
        return [(term.coefficient, read(term.path, term.variable)) for term in terms]

    with collective(comm):
        given = read_description(Path(path))
        operator, rhs = pairs(given.operator), pairs(given.rhs)
        outputs = {name: pairs(terms) for name, terms in given.outputs.items()}
        product = pairs([given.product])[0][1] if given.product else None
        _check_sizes(path, operator, [pair for terms in (rhs, *outputs.values()) for pair in terms])
    return from_matrices(
        operator, rhs, given.parameters, product=product, outputs=outputs, comm=comm
    )


def _check_sizes(
    path: object, operator: list[tuple[str, Any]], vectors: list[tuple[str, Any]]
) -> None:
    """Refuse small sparse files that would grow large in memory."""
    rows, stored = operator[0][1].shape[0], sum(matrix.size for _, matrix in operator)
    if stored < rows:
        raise Error(
            f"In {path}: the operator has {rows:,} rows and only {stored:,} entries, so it is "
            "singular. Check the sizes in its files."
        )
    if (dense := sum(math.prod(block.shape) for _, block in vectors)) > MAX_ENTRIES:
        raise Error(
            f"In {path}: the right-hand side and the outputs have {dense:,} entries, zeros "
            f"included, and the limit is {MAX_ENTRIES:,}. Give vectors, or a few of them."
        )
