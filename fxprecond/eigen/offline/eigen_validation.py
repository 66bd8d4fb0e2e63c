"""Reduced eigenvalues beside full ones."""

from collections.abc import Iterable

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.eigen.model.eigen_answer import EigenAnswer
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.greedy.validation import Validation, beside


def compared(
    problem: EigenProblem,
    reduced: EigenAnswer,
    values: Array,
    truths: Iterable[tuple[Array, Array | None]],
    tol: float,
) -> Validation:
    """A point's error is its eigenvalues' worst relative one. Collective.

    ``truths`` has the eigenvalues at each point, and their modes if the outputs are to be compared.
    """
    rows = []
    for value, (found, modes) in zip(values, truths, strict=True):
        points = np.tile(value, (problem.count, 1))
        outputs = {} if modes is None else problem.carrier.output_values(modes, points)
        rows.append([*found, *(y for column in outputs.values() for y in column)])
    true = dict(zip(problem.outputs, map(np.array, zip(*rows, strict=True)), strict=False))
    found = np.array([row[: problem.count] for row in rows])
    errors = abs(reduced.eigenvalues - found) / problem.survey.window.scales(found)
    return beside(problem, values, tol, reduced, errors.max(axis=1), np.ones(len(values)), true)
