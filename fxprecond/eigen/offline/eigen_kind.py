"""The eigen ``Kind``: how its models are built, validated and matched to a problem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.algebra.family import rows_at
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_signs
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.eigen.model.eigen_answer import answer
from fxprecond.eigen.model.eigen_model import EigenModel
from fxprecond.eigen.offline.eigen_builder import EigenBuilder
from fxprecond.eigen.offline.eigen_validation import compared
from fxprecond.eigen.offline.mode_basis import ModeBasis
from fxprecond.eigen.offline.mode_solves import ModeSolves
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.validation import Validation

#: A snapshot brings a vector for each mode, and a query and a check cost more than a steady one.
DEFAULTS: Mapping[str, int] = {"max_size": 400, "training": 1000, "checks": 10}
#: They give a squared norm to a fifth.
_PROBES = 48


@contextmanager
def builder(
    problem: EigenProblem, goal: Goal, earlier: EigenModel | None, solver: Mapping[str, Any]
) -> Iterator[EigenBuilder]:
    full, (window, value, *_) = problem.pencil, problem.survey
    if goal.max_size < min(window.followed, problem.size):
        raise Error(
            f"max_size={goal.max_size} is too small for this problem's {window.followed} modes: "
            "those that are wanted, any under them, and a few over. Raise it."
        )
    with ExitStack() as stack:
        pool = stack.enter_context(FactorPool(full.family, **solver, lean=True))
        solves = ModeSolves(problem, stack.enter_context(full.shifted()), pool)
        factor = solves.hold(value, window.shift)
        rows = rows_at(full.family, factor.value)
        # The real part of a Hermitian matrix is definite if that is.
        energy = blocks.from_owned_rows(
            problem.comm, rows if blocks.IS_COMPLEX else rows.real.copy()
        )
        stack.callback(energy.destroy)
        white = random_signs(full.numbering, _PROBES, goal.seed, Stream.PROBES) / _PROBES**0.5
        with Norm(energy, full.numbering, pool) as norm:
            [(_, probes)] = pool.apply([factor], [norm.probes(white.astype(blocks.SCALAR))])
        null_part = _null_part(problem, stack) if window.kernel else None
        # Outputs are as exact as the modes, whose errors are the roots of the eigenvalues'.
        is_fine = problem.carrier.outputs or goal.output_tol
        accuracy = min(5e-3 * goal.tol, 1e-11 if is_fine else 1e-6)
        normed = replace(problem.carrier, product=energy)
        basis = ModeBasis(problem, normed, probes, null_part, accuracy * (accuracy > 1e-13))
        yield EigenBuilder(problem, goal, basis, solves, earlier)


def _null_part(problem: EigenProblem, stack: ExitStack) -> Callable[[Array], Array]:
    """``s (A + s M)⁻¹ M`` keeps the kernel, and divides a mode by ``1 + λ / s``."""
    full, (window, value, *_) = problem.pencil, problem.survey
    shifted, small = stack.enter_context(full.shifted()), -1e-4 * window.shift
    shifted.count(value, -small)

    def null_part(block: Array) -> Array:
        for _ in range(3 if block.shape[1] else 0):
            block = small * shifted.solve(full.mass.apply(value[None], block))
        return block

    return null_part


def validate(
    model: EigenModel,
    problem: EigenProblem,
    values: Array,
    tol: float,
    seed: int,
    solver: Mapping[str, Any],
    *,
    solve: Callable[[dict[str, float]], Any] | None = None,
) -> Validation:
    reduced, window = answer(model.pencil, values), problem.survey.window
    if solve is not None:
        given = ((_eigenvalues(problem, solve, value), None) for value in values)
        result = compared(problem, reduced, values, given, tol)
        explained = np.maximum(result.relative_estimate, problem.interpolation_error)
        if (result.error > np.maximum(10 * explained, max(tol if tol < np.inf else 0, 1e-9))).any():
            warn(
                f"Your eigenvalues differ from the model's by up to {result.error.max():.2g}, far "
                "more than the estimate. If fx.validate without solve= finds no fault, look in "
                "problem.notes for data that were frozen, and see that your solver passes over no "
                "eigenvalue, and adds none for its Dirichlet rows."
            )
        return result
    basis = model.contents.vectors(model.size)
    with problem.pencil.shifted() as shifted:
        truths = (
            problem.wanted(problem.pencil.solve(shifted, window, v, None if failed else basis @ y))
            for v, y, failed in zip(values, reduced.coefficients, reduced.failed, strict=True)
        )
        return compared(problem, reduced, values, truths, tol)


def _eigenvalues(
    problem: EigenProblem, solve: Callable[[dict[str, float]], Any], value: Array
) -> Array:
    """The user's, who may return the modes with them."""
    with collective(problem.comm):
        found = solve(dict(zip(problem.parameters.names, value.tolist(), strict=True)))
        is_pair = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == 1
        found = np.atleast_1d(found[0] if is_pair else found)
        if found.ndim > 1 or len(found) < problem.count or found.dtype.kind not in "fic":
            raise Error(f"solve must return the lowest {problem.count} eigenvalue(s), as numbers.")
    return np.sort(found.real)[: problem.count]


def difference(model: EigenModel, problem: EigenProblem) -> str | None:
    theirs, ours = model.contents.fingerprint, problem.fingerprint()
    if (above := model.pencil.window.above) != problem.above:
        return f"it had above={above}, and this has above={problem.above}"
    if theirs.shape != ours.shape or (abs(theirs - ours) > 1e-8 * abs(theirs[:, 2:])).any():
        return "their matrices or coefficients differ, in a, in m or in an output"
    return None
