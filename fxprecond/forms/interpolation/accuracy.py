"""Control of the error that interpolation brings into the solution."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import warn
from fxprecond.base.threads import blas_threads
from fxprecond.forms.elimination import FormSystem
from fxprecond.forms.splitting.expansion import Expansion
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.problem.affine_problem import AffineProblem

TIGHTEST = 1e-13
_CHECKS = 8
#: The worst of this many random points bounds 95% of all, with 95% confidence.
_ENOUGH = 59
#: Further solves for that bound may have this many unknowns together.
_AFFORDABLE = 200_000
#: The share of its norm by which a solution is taken to vary at least. Without it, round-off
#: would fail every problem whose solution is constant.
_LEAST_VARYING = 1e-4


def refined(
    system: FormSystem, tol: float, checks: int, change_at: Callable[[AffineProblem, Array], float]
) -> AffineProblem:
    """Interpolate more finely until the answer, and not just the coefficients, meets ``tol``.

    ``change_at`` is given this many of the hardest points, and then as many random ones.
    """
    target = tol
    while True:
        with blas_threads():
            for part in system.parts:
                part.interpolate(target)
        problem = system.problem()
        interpolants = [each for part in system.parts for each in part.interpolants]
        if not interpolants:
            return problem
        interpolants.sort(key=lambda each: -each.error)
        hardest = [each.worst for each in interpolants[:checks]]
        values = np.vstack([*hardest, system.parameters.draw(checks, 0, Stream.START)])
        with blas_threads():
            change, reached = change_at(problem, values), interpolants[0].error
        if change <= tol or reached > target or (target := reached * tol / change / 4) < TIGHTEST:
            return _reported(problem, system, change, len(values), tol)
        problem.destroy()


def affine_problem(system: FormSystem, tol: float, options: Options | None) -> AffineProblem:
    """A steady problem, with a bound on the change that interpolation makes in each output."""
    rows: list[Array] = []

    def change_at(problem: AffineProblem, values: Array) -> float:
        with blas_threads(), FactorPool(problem.operator, petsc_options=options, lean=True) as pool:
            rows.extend(found := [_changes(system, problem, value, pool) for value in values])
        return float(np.max(found, axis=0)[0])

    problem = refined(system, tol, _CHECKS, change_at)
    if not rows or not problem.outputs:
        return problem
    del rows[:-_CHECKS]  # all but the last random points
    values = problem.parameters.draw(_ENOUGH, 0, Stream.START)[_CHECKS:]
    if count := _AFFORDABLE // problem.size:
        change_at(problem, values[:count])
    table = np.array(rows)
    margin = (_ENOUGH / len(table)) ** 0.8  # 5 for the fewest points, as measured
    outputs = {
        name: dataclasses.replace(y, interpolation_error=margin * float(changes.max()))
        for (name, y), changes in zip(problem.outputs.items(), table.T[1:], strict=True)
    }
    return dataclasses.replace(problem, outputs=outputs)


def _changes(system: FormSystem, problem: AffineProblem, value: Array, pool: FactorPool) -> Array:
    """How far the solution and each output are from those of the forms, over the solution's norm.

    For the solution itself that norm leaves out the constant part, as a model's ``tol`` does.
    To first order the difference is a solve with the true residual: one factorization.
    """
    assert isinstance(problem.space, FormSpace)
    dofs, constraints = system.dofs, system.constraints

    def exact(part: Expansion) -> Array:
        return sum(part.exact(value), np.zeros(dofs.owned))[:, None]

    free = pool.solve(value[None], problem.rhs.at(value[None]), keep=1)
    boundary = constraints.spread(exact(system.boundary))
    solution = constraints.prolong(free) + boundary
    images = (dofs.multiply(rows, solution) for rows in system.operator.exact(value))
    residual = constraints.restrict(exact(system.load) - sum(images))
    [(_, correction)] = pool.apply(pool.factors, [residual], converged=True)
    pool.release()
    step = constraints.prolong(correction)
    breach = boundary - problem.space.boundary.at(value[None])
    both = np.hstack([step + breach, solution + step])
    squares = blocks.column_inner(dofs.comm, both, dofs.multiply(system.product, both))
    distance, size = np.sqrt(abs(squares))
    levels = blocks.inner(dofs.comm, problem.levels.vectors, free + correction)[:, 0]
    levels = levels + problem.lift.coefficients(value[None])[0] @ problem.levels.lifted.conj()
    varying = np.sqrt(max(size**2 - np.linalg.norm(levels) ** 2, (_LEAST_VARYING * size) ** 2))
    true = [y for each in system.outputs for y in each.exact(dofs, both[:, 1], value)]
    # A user's own solution is also put into the interpolated outputs, by ``problem.evaluate``.
    pair = problem.output_values(np.hstack([free, free + correction]), np.vstack([value, value]))
    at_border = problem.space.border.output_changes(both[:, 1] - breach[:, 0], both[:, 1], value)
    changes = [
        max(abs(y - found), abs(evaluated + rest - found))
        for y, (found, evaluated), (_, rest) in zip(true, pair.values(), at_border, strict=True)
    ]
    return np.array([distance, *changes]) / [
        max(scale, distance) or np.inf for scale in (varying, *[size] * len(changes))
    ]


def _reported(
    problem: AffineProblem, system: FormSystem, change: float, count: int, tol: float
) -> AffineProblem:
    notes = [
        f"in {part.name}, interpolated {each.subject} with {len(each.values)} term(s), "
        f"to {each.error:.1e}"
        for part in system.parts
        for each in dict.fromkeys(part.interpolants)
    ]
    notes.append(f"interpolation changes the solution by up to {change:.1e} at {count} points")
    outputs = (part for quantity in system.outputs for part in quantity.parts.values())
    error = max([change, *(each.error for part in outputs for each in part.interpolants)])
    if error > tol:
        warn(
            f"Interpolating the coefficients that are not affine gives an error of {error:.1e}, "
            f"more than interpolation_tol={tol:g}, and no reduced model can be more accurate than "
            f"that. Narrow the ranges, or smooth the coefficients. Details: {'; '.join(notes)}."
        )
    return dataclasses.replace(problem, notes=(*problem.notes, *notes), interpolation_error=error)
