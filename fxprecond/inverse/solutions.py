"""Full solutions at many points, by GMRES with the interpolated inverse."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.algebra.iteration import Batches
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.inverse.span import Span
from fxprecond.model.stacks import relative
from fxprecond.model.weights import solve_each
from fxprecond.problem.galerkin_terms import GalerkinTerms

#: Systems that advance together for each group of ranks. Wider blocks gain little in MUMPS.
_WIDEST = 32
#: The most earlier solutions behind a starting guess. Guesses halve the thermal block's steps.
_REMEMBERED = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solutions:
    """Full solutions. N points give a leading axis N; plain numbers give none.

    Attributes:
        solutions: A list of solutions, each like the one that ``problem.solve`` returns.
        outputs: The values of each output.
        residuals: The true ``‖b − A x‖₂ / ‖b‖₂`` on the free unknowns.
        converged: Whether that is within ``rtol``.
        iterations: The GMRES iterations.
        refactorized: Whether GMRES fell short, so that a new factorization was tried.
    """

    solutions: Any
    outputs: dict[str, Array]
    residuals: Array
    converged: Array
    iterations: Array
    refactorized: Array

    def __repr__(self) -> str:
        count = np.size(self.residuals)
        average = np.sum(self.iterations) / max(count, 1)
        return (
            f"Solutions: {np.sum(self.converged)} of {count} converged, worst residual "
            f"{np.max(self.residuals, initial=0):.2g}, {average:.3g} iterations on average, "
            f"{np.sum(self.refactorized)} refactorized"
        )


def solve_all(
    span: Span, values: Array, weights: Array, rtol: float, steps: int, scalar: bool
) -> Solutions:
    """Solve at each point, with the preconditioner that its row of weights gives. Collective."""
    problem, count, comm = span.problem, len(values), span.problem.comm
    solutions: list[Any] = [None] * count
    outputs = {name: np.empty(count, problem.dtype) for name in problem.outputs}
    residuals, iterations, refactorized = (np.empty(count, kind) for kind in (float, int, bool))
    batches = Batches(span.pool, problem.rhs, _WIDEST * span.pool.groups)
    basis, terms = Columns(problem.rhs.terms[:, :0]), GalerkinTerms(problem)
    most = min(_REMEMBERED, 2 * batches.width * batches.restart, count - batches.width)

    def attempt(some: Array, loads: Array) -> tuple[Array, Array]:
        """From Galerkin's projection on the earlier solutions."""
        terms.extend(basis.block)
        matrices = np.tensordot(problem.operator.coefficients(values[some]), terms.operator, 1).mT
        shares = solve_each(matrices, blocks.inner(comm, basis.block, loads).T)
        guesses = basis.block @ np.where(np.isfinite(shares), shares, 0).T
        solved = batches.iterate(values[some], weights[some], loads, guesses, rtol, steps)
        block, residuals[some], iterations[some] = solved
        return block, residuals[some] <= rtol

    # Neighbours share their main factors, one in each group of ranks, so that those see blocks.
    shuffled = np.random.default_rng(0).permutation(count)
    order = np.lexsort((shuffled, abs(weights).argmax(axis=1) // span.pool.groups))
    faults: list[Error] = []
    for some, block, missed in batches.solve(values, order, attempt, faults):
        if missed.any():
            loads = problem.rhs.at(values[some])
            rests = loads - problem.operator.apply(values[some], block)
            found = relative(blocks.column_norms(comm, rests), blocks.column_norms(comm, loads))
            residuals[some[missed]] = found[missed]
        refactorized[some] = missed
        if (room := most - basis.block.shape[1]) > 0:
            known = block[:, ~missed][:, :room]
            basis.append(orthonormal_extension(comm, basis.block, known, None, rtol)[0])
        for name, column in problem.output_values(block, values[some]).items():
            outputs[name][some] = column
        for index, free in zip(some, block.T, strict=True):
            solutions[index] = problem.expand(free, values[index])
    _warn_of_misses(span, values, residuals, rtol, faults)
    which = 0 if scalar else slice(None)
    return Solutions(
        solutions=solutions[which],
        outputs={name: column[which] for name, column in outputs.items()},
        residuals=residuals[which],
        converged=residuals[which] <= rtol,
        iterations=iterations[which],
        refactorized=refactorized[which],
    )


def _warn_of_misses(
    span: Span, values: Array, residuals: Array, rtol: float, faults: list[Error]
) -> None:
    missed = np.count_nonzero(~(residuals <= rtol))
    if missed:
        worst = residuals.argmax()
        cause = faults[0] if faults else "A new factorization did no better, so raise rtol."
        warnings.warn(
            f"{missed} of {len(values)} solve(s) missed rtol={rtol:g}; see the result's "
            f"'converged'. The worst relative residual is {residuals[worst]:.2g}, at "
            f"{span.problem.parameters.describe(values[worst])}. {cause}",
            AccuracyWarning,
            stacklevel=4,
        )
