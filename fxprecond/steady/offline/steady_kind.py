"""The steady ``Kind``: how its models are built, validated and matched to a problem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.domain import Ranges, are_defined
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.validation import Validation, against_script
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.answering import answer
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.steady.offline.comparison import compare
from fxprecond.steady.offline.error_measure import Offsets
from fxprecond.steady.offline.growth import Growth
from fxprecond.steady.offline.projection_choice import first_choice
from fxprecond.steady.offline.steady_builder import SteadyBuilder

DEFAULTS: Mapping[str, int] = {}


@contextmanager
def builder(
    problem: AffineProblem,
    goal: Goal,
    earlier: SteadyModel | None,
    solver: Mapping[str, Any],
    *,
    projection: str = "auto",
) -> Iterator[SteadyBuilder]:
    choice = first_choice(problem, projection, earlier)
    domain = Ranges(problem.parameters, problem.coefficients, goal)
    with FactorPool(problem.operator, **solver, lean=True) as pool:
        growth = Growth(problem, pool, goal.seed, galerkin=choice.galerkin)
        yield SteadyBuilder(growth, goal, domain, choice, earlier)


def validate(
    model: SteadyModel,
    problem: AffineProblem,
    values: Array,
    tol: float,
    seed: int,
    solver: Mapping[str, Any],
    *,
    solve: Callable[[dict[str, float]], Any] | None = None,
) -> Validation:
    system, spread, basis = model.system, model.spread, model.contents.vectors(model.vectors)
    typical = problem.parameters.draw(32, seed, Stream.TRAINING)
    typical = typical[are_defined(problem.coefficients, typical)]
    shares = Offsets(problem, system, basis, typical).shares(values)
    if solve is not None:
        reduced = answer(system, spread, values)
        return against_script(problem, reduced, basis[:, : model.size], values, tol, solve, shares)
    with FactorPool(problem.operator, **solver, lean=True) as pool:
        solves = Growth(problem, pool, None, galerkin=True).solves
        return replace(compare(solves, system, spread, basis, values, tol), _shares=shares)


def difference(model: SteadyModel, problem: AffineProblem) -> str | None:
    system, theirs, ours = model.system, model.contents.fingerprint, problem.fingerprint()
    somewhere = model.parameters.draw(3, 0, Stream.FINGERPRINT)
    quadratics = (each.coefficients for each in system.quadratics.values())
    stored = (system.theta, system.phi, system.gamma, *system.outputs.values(), *quadratics)
    if len(stored) != len(problem.coefficients):
        return "their quadratic outputs differ"
    for functions in zip(stored, problem.coefficients, strict=True):
        before, now = (each.unchecked(somewhere) for each in functions)
        if before.shape != now.shape or not np.allclose(before, now, 1e-6, 0, equal_nan=True):
            return "their coefficient functions differ"
    if theirs.shape != ours.shape or _are_apart(problem, theirs, ours, somewhere):
        return "their matrices or vectors differ, in the equations or in an output"
    return None


def _are_apart(problem: AffineProblem, theirs: Array, ours: Array, values: Array) -> bool:
    """Interpolation amplifies the round-off in single terms, so their sums are compared."""
    gaps, sizes = theirs - ours, abs(theirs[:, 2:])
    if problem.interpolation_error:
        outputs = (output.coefficients for output in problem.outputs.values())
        parts = (problem.operator.coefficients, problem.rhs.coefficients, *outputs)
        weights = scipy.linalg.block_diag(1, *(part.unchecked(values) for part in parts))
        gaps, sizes = weights @ gaps[:, :2], abs(weights) @ sizes
    return bool((abs(gaps) > 1e-8 * sizes).any())
