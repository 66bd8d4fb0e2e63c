"""What the user asks of ``reduce``, checked."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number, suggestion
from fxprecond.base.parameters import Points
from fxprecond.problem.full_problem import FullProblem, chosen_points


class Default(int):
    """A count that a kind may replace, told from the same number given on purpose."""


class _DefaultTol(float):
    """Likewise."""


DEFAULT_TOL: float = _DefaultTol(1e-4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    tol: float  # infinite if only outputs matter
    output_tol: dict[str, float]
    max_size: int
    training: Array
    random: bool  # whether the training points are draws, so that more can be drawn
    checks: int
    seed: int


def checked_goal(
    problem: FullProblem,
    *,
    tol: float,
    output_tol: Mapping[str, float] | None,
    max_size: int,
    training: int | Points,
    seed: int,
    checks: int,
) -> Goal:
    """Collective."""
    values = chosen_points(problem, "training", training, seed, Stream.TRAINING)
    with collective(problem.comm):
        limits = _output_tolerances(problem, output_tol)
        goal = Goal(
            tol=np.inf if limits and tol is DEFAULT_TOL else check_number("tol", tol, 0, 1),
            output_tol=limits,
            max_size=check_count("max_size", max_size),
            training=values,
            random=isinstance(training, numbers.Number),
            checks=check_count("checks", checks, 0),
            seed=check_count("seed", seed, 0),
        )
        if (outside := problem.parameters.outside(values)).any():
            raise Error(
                f"The training point {problem.parameters.describe(values[outside][0])} is outside "
                f"the ranges ({problem.parameters.exceeded(values)}). Widen them, or leave it out."
            )
        for coefficients in problem.coefficients:
            coefficients(values)
    options = (goal.tol, limits, goal.max_size, goal.checks, goal.seed)
    check_same(problem.comm, "options", repr(options))
    return goal


def _output_tolerances(problem: FullProblem, given: Mapping[str, float] | None) -> dict[str, float]:
    """The name ``y`` stands for all of ``y[0]``, ``y[1]`` and so on."""
    if not isinstance(given, Mapping | None):
        raise Error("output_tol maps an output's name to its absolute error, as in {'y': 0.1}.")
    limits: dict[str, float] = {}
    for name, tol in (given or {}).items():
        named = [each for each in problem.outputs if each == name or each.startswith(f"{name}[")]
        if not named:
            mend = suggestion(name, problem.outputs)
            raise Error(f"output_tol names {name!r}, which is no output. {mend}")
        tol = check_number(f"output_tol[{name!r}]", tol, 1e-300, np.inf)
        limits |= {each: min(tol, limits.get(each, tol)) for each in named}
    return limits
