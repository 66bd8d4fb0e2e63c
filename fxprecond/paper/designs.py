"""Interpolation points from a design of experiments."""

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_count
from fxprecond.problem.problem import Problem, checked_problem


def latin_hypercube(problem: Problem, count: int, *, seed: int = 0) -> dict[str, Array]:
    """``count`` random points, one in each of ``count`` equally likely slices of every range."""
    from scipy.stats import qmc  # slow to import

    checked_problem(problem)
    sampler = qmc.LatinHypercube(len(problem.parameters), seed=check_count("seed", seed, 0))
    unit = sampler.random(check_count("count", count))
    return problem.parameters.to_points(problem.parameters.from_unit(unit))
