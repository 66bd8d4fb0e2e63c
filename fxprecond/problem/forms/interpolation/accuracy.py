"""Control of the error that interpolation brings into the solution."""

import dataclasses
import warnings

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import AccuracyWarning
from fxprecond.base.threads import blas_threads
from fxprecond.problem.forms.elimination import System
from fxprecond.problem.problem import Problem

TIGHTEST = 1e-13
_CHECKS = 8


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
        change = system.departure(problem, values, options)
        reached = interpolants[0].error
        if change <= tol or reached > target or (target := reached * tol / change / 4) < TIGHTEST:
            return _reported(problem, system, change, len(values), tol)
        for matrix in (*problem.operator.terms, problem.product):
            matrix.destroy()


def _reported(problem: Problem, system: System, change: float, count: int, tol: float) -> Problem:
    notes = [
        f"in {part.name}, interpolated {each.subject} with {len(each.values)} term(s), "
        f"to {each.error:.1e}"
        for part in system.parts
        for each in dict.fromkeys(part.interpolants)
    ]
    notes.append(f"interpolation changes the solution by up to {change:.1e} at {count} points")
    error = max([change, *(each.error for y in system.outputs.values() for each in y.interpolants)])
    if error > tol:
        warnings.warn(
            f"Interpolating the coefficients that are not affine gives an error of {error:.1e}, "
            f"more than interpolation_tol={tol:g}, and no reduced model can be more accurate than "
            f"that. Narrow the ranges, or smooth the coefficients. Details: {'; '.join(notes)}.",
            AccuracyWarning,
            stacklevel=4,
        )
    return dataclasses.replace(problem, notes=(*problem.notes, *notes), interpolation_error=error)
