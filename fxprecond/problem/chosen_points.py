"""Arguments that are a count of random points, or the points themselves."""

import numbers

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.base.parameters import Points
from fxprecond.problem.problem import Problem


def chosen_points(
    problem: Problem, argument: str, given: int | Points, seed: int, stream: Stream
) -> Array:
    """The values for an argument that is a count of random points, or the points. Collective."""
    with collective(problem.comm):
        if isinstance(given, int | numbers.Number):
            values = problem.parameters.draw(check_count(argument, given), seed, stream)
        else:
            values, _ = problem.parameters.to_values(given)
        if not len(values):
            raise Error(f"{argument} is empty. Give a count, or at least one point.")
    check_same(problem.comm, f"{argument} or seeds", values)
    return values
