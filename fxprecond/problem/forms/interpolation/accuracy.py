"""Control of the error that interpolation brings into the solution."""

import dataclasses
import warnings

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning
from fxprecond.base.threads import blas_threads
from fxprecond.problem.forms.elimination import System
from fxprecond.problem.forms.splitting.decomposition import Decomposition
from fxprecond.problem.forms.unknowns.form_space import FormSpace
from fxprecond.problem.problem import Problem

TIGHTEST = 1e-13
_CHECKS = 8
#: The worst change of an output at so few points, times this, bounds that at 95% of all.
_MARGIN = 5


def affine_problem(system: System, tol: float, options: Options | None) -> Problem:
    """Interpolate more finely until the solution, and not just the coefficients, meets ``tol``."""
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
        hardest = [each.worst for each in interpolants[:_CHECKS]]
        values = np.vstack([*hardest, system.parameters.draw(_CHECKS, 0, Stream.START)])
        with blas_threads(), FactorPool(problem.operator, petsc_options=options, lean=True) as pool:
            change, *shifts = np.max(
                [_changes(system, problem, x, pool) for x in values], axis=0
            ).tolist()
        reached = interpolants[0].error
        if change <= tol or reached > target or (target := reached * tol / change / 4) < TIGHTEST:
            outputs = {
                name: dataclasses.replace(y, interpolation_error=_MARGIN * shift)
                for (name, y), shift in zip(problem.outputs.items(), shifts, strict=True)
            }
            problem = dataclasses.replace(problem, outputs=outputs)
            return _reported(problem, system, change, len(values), tol)
        problem.destroy()


def _changes(system: System, problem: Problem, value: Array, pool: FactorPool) -> Array:
    """How far the solution and each output are from those of the forms, over the solution's norm.

    To first order the difference is a solve with the true residual: one factorization.
    """
    assert isinstance(problem.space, FormSpace)
    dofs, constraints = system.dofs, system.constraints

    def exact(part: Decomposition) -> Array:
        return sum(part.exact(value), np.zeros(dofs.owned))[:, None]

    free = pool.solve(value[None], problem.rhs.at(value[None]), keep=1)
    boundary = constraints.spread(exact(system.boundary))
    solution = constraints.prolong(free) + boundary
    images = (dofs.multiply(rows, solution) for rows in system.operator.exact(value))
    residual = constraints.restrict(exact(system.load) - sum(images))
    [(_, correction)] = pool.apply(pool.factors, [residual], converged=True)
    pool.release()
    step = constraints.prolong(correction)
    both = np.hstack([step + boundary - problem.space.boundary.at(value[None]), solution + step])
    squares = blocks.column_inner(dofs.comm, both, dofs.multiply(system.product, both))
    distance, size = np.sqrt(abs(squares))
    true = [y for each in system.outputs for y in each.exact(dofs, both[:, 1], value)]
    found = [y for [y] in problem.output_values(free, value[None]).values()]
    changes = np.array([distance, *abs(np.subtract(true, found))])
    return changes / (max(size, distance) or np.inf)


def _reported(problem: Problem, system: System, change: float, count: int, tol: float) -> Problem:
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
        warnings.warn(
            f"Interpolating the coefficients that are not affine gives an error of {error:.1e}, "
            f"more than interpolation_tol={tol:g}, and no reduced model can be more accurate than "
            f"that. Narrow the ranges, or smooth the coefficients. Details: {'; '.join(notes)}.",
            AccuracyWarning,
            stacklevel=4,
        )
    return dataclasses.replace(problem, notes=(*problem.notes, *notes), interpolation_error=error)
