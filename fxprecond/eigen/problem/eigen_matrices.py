"""``from_eigenproblem`` with matrices."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameter
from fxprecond.eigen.problem.eigen_problem import MASS
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.layout import Layout, numeric, pairs_in
from fxprecond.problem.matrices import matrix_problem


def matrix_carrier(
    a: Any,
    m: Any,
    parameters: Iterable[Parameter],
    *,
    comm: MPI.Intracomm,
    outputs: Mapping[str, Any] | None,
    **options: Any,
) -> AffineProblem:
    """The steady problem with no load, and with m as an output. Collective."""
    with collective(comm):
        if not pairs_in(a) or not pairs_in(m):
            raise Error("a and m each need at least one (coefficient, matrix) pair.")
        if not isinstance(outputs, Mapping | None):
            raise Error("outputs must map each name to its vector, such as {'y': c}.")
        for name, given in (("a", a), ("m", m)):
            for text, term in pairs_in(given):
                numeric(term, f"The term {text!r} of {name}")
        layout = Layout.of(comm, pairs_in(a)[0][1])
    outputs = {**(outputs or {}), MASS: {"quadratic": m}}
    options |= {"comm": comm, "outputs": outputs, "eliminate": True}
    return _without_unit_rows(matrix_problem(a, np.zeros(layout.size), parameters, **options))


def _without_unit_rows(problem: AffineProblem) -> AffineProblem:
    """Assembly leaves rows of the identity for Dirichlet conditions, whose eigenvalue is no mode's.

    With their mass taken away it is infinite.
    """
    quadratic = problem.outputs[MASS].quadratic
    assert quadratic is not None
    masses = [term.matrix for term in quadratic.terms]
    is_unit = np.ones(len(problem.space.numbering), bool)
    sides = problem.operator.coefficients, quadratic.coefficients
    for coefficients, terms in zip(sides, (problem.operator.terms, masses), strict=True):
        diagonals = np.column_stack([blocks.diagonal(term) for term in terms])
        sums = np.column_stack([abs(blocks.owned_rows(term)).sum(axis=1) for term in terms])
        # Each term has the row, or else only those that have no parameter.
        is_fixed = np.array(coefficients.texts) == "1"
        is_unit &= (sums == abs(diagonals)).all(axis=1) & (diagonals == 1).any(axis=1)
        is_unit &= (diagonals == 1).all(axis=1) | (diagonals == (diagonals == 1) * is_fixed).all(1)
    if not 0 < (rows := problem.comm.allreduce(int(is_unit.sum()))) < problem.size:
        return problem
    kept = blocks.as_vector(problem.comm, ~is_unit)
    for matrix in masses:
        matrix.diagonalScale(kept)
    kept.destroy()
    note = f"{rows:,} row(s) of the identity in both a and m are taken for Dirichlet conditions"
    return replace(problem, notes=(*problem.notes, note))
