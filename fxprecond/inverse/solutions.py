"""Full solutions at many points, by GMRES with the interpolated inverse."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.gmres import RESTART, Goal
from fxprecond.algebra.iteration import iterate
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.inverse.guesses import Guesses
from fxprecond.inverse.span import Span

#: Systems that advance together in each group of ranks. Wider blocks gain little in MUMPS.
_BATCH = 32
#: The most earlier solutions behind a starting guess.
_REMEMBERED = 200
#: The share of the memory budget that a batch may take, and again the earlier solutions.
_SHARE = 0.25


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


def solve_all(span: Span, values: Array, weights: Array, goal: Goal, scalar: bool) -> Solutions:
    """Solve at each point, with the preconditioner that its row of weights gives. Collective."""
    problem, count, rtol = span.problem, len(values), float(goal.rtol)
    solutions: list[Any] = [None] * count
    outputs = {name: np.empty(count, problem.dtype) for name in problem.outputs}
    residuals, iterations, refactorized = (np.empty(count, kind) for kind in (float, int, bool))
    faults: list[str] = []
    width, remembered = _sizes(span)
    guesses, batches = Guesses(problem, remembered, rtol), _batches(span, weights, width)
    for batch in batches:
        some = values[batch]
        loads = problem.rhs.at(some).astype(problem.dtype, copy=False)
        solved = iterate(span.pool, some, weights[batch], loads, guesses(some, loads), goal)
        block, found, iterations[batch] = solved
        refactorized[batch] = problem.comm.bcast(~(found <= rtol))
        for j in np.flatnonzero(refactorized[batch]):
            try:
                block[:, j], found[j] = _directly(span, some[j : j + 1], loads[:, j : j + 1])
            except Error as fault:
                faults.append(str(fault))
        residuals[batch] = found
        if batch is not batches[-1]:
            guesses.learn(block[:, problem.comm.bcast(found <= rtol)])
        for name, column in problem.output_values(block, some).items():
            outputs[name][batch] = column
        for index, free in zip(batch, block.T, strict=True):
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


def _sizes(span: Span) -> tuple[int, int]:
    """The systems in a batch for each group, and the solutions remembered, that memory allows."""
    vector = span.problem.size * span.problem.dtype.itemsize
    each = span.pool.groups * (2 * RESTART * vector + span.matrix_bytes)
    room = _SHARE * span.pool.budget
    return int(np.clip(room / each, 1, _BATCH)), int(min(room / vector, _REMEMBERED))


def _batches(span: Span, weights: Array, width: int) -> list[Array]:
    """Batches whose points share their factors, and keep every group of ranks busy.

    They are shuffled, so that the first solutions make good guesses everywhere.
    """
    shuffle = np.random.default_rng(0).permutation
    main = abs(weights).argmax(axis=1)
    order = np.lexsort((shuffle(len(main)), main))
    groups = np.array([factor.group for factor in span.pool.factors])[main[order]]
    numbers = np.empty(len(order), int)
    for group, count in zip(*np.unique(groups, return_counts=True), strict=True):
        numbers[groups == group] = np.arange(count) * math.ceil(count / width) // count
    return [order[numbers == number] for number in shuffle(np.unique(numbers))]


def _directly(span: Span, value: Array, load: Array) -> tuple[Array, float]:
    """One solution from a new factorization, and its true relative residual."""
    solution = span.pool.solve(value, load)
    rest = load - span.problem.operator.apply(value, solution)
    miss, size = blocks.column_norms(span.problem.comm, np.hstack([rest, load]))
    return solution[:, 0], miss / size


def _warn_of_misses(
    span: Span, values: Array, residuals: Array, rtol: float, faults: list[str]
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
