"""Interpolation points from a design of experiments."""

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_count
from fxprecond.calls.problem import Problem, steady_problem_in


def latin_hypercube(problem: Problem, count: int, *, seed: int = 0) -> dict[str, Array]:
    """``count`` random points, one in each of ``count`` equally likely slices of every range."""
    from scipy.stats import qmc  # slow to import

    own = steady_problem_in(problem)
    sampler = qmc.LatinHypercube(len(own.parameters), seed=check_count("seed", seed, 0))
    unit = sampler.random(check_count("count", count))
    return own.parameters.to_points(own.parameters.from_unit(unit))
