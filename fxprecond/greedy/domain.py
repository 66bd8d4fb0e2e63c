"""Corners, faces and low ends of the ranges: users try them first, and random points never do."""

import itertools

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.problem.problem import Problem
from fxprecond.steady.build.tuning import SAMPLE

#: How far inside each range its ends are taken, after the operator has been singular at them 0, 1
#: and 2 times. The first step is short so that the basis learns the singular mode to round-off:
#: the model is then singular where the operator is, and says so.
_INSETS = (0, 1e-6, 1e-3)
#: A linear range from zero is also sampled over this many decades below its top.
_DECADES = 3


def rim_points(problem: Problem, faces: int, seed: int, singular: int) -> Array:
    """The corners, if they are few enough, and ``faces`` random points on faces and low ends."""
    parameters = problem.parameters
    count = len(parameters)
    if singular >= len(_INSETS):
        return np.empty((0, count))
    corners = np.outer([0.0, 1.0], np.ones(count))
    if 2**count <= SAMPLE:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
    unit = np.vstack([corners, _faces(problem, faces, seed)])
    inset = _INSETS[singular]
    values = parameters.from_unit(np.clip(unit, inset, 1 - inset))
    # A coefficient such as 1/k is undefined at the very end of a range from zero.
    defined = [np.isfinite(each.unchecked(values)).all(axis=1) for each in problem.coefficients]
    inside = parameters.from_unit(np.clip(unit, _INSETS[-1], 1 - _INSETS[-1]))
    return np.where(np.all(defined, axis=0)[:, None], values, inside)


def rim_notes(singular: int) -> list[str]:
    """What the report says of a rim that had to move."""
    cause = "as a full solve failed at an end of the ranges"
    if singular >= len(_INSETS):
        return [f"corners and faces: not trained, {cause}"]
    return [f"corners and faces: trained {_INSETS[singular]:g} inside, {cause}"] * (singular > 0)


def _faces(problem: Problem, faces: int, seed: int) -> Array:
    """Points of the unit cube with one coordinate, and on average one more, pushed to an end."""
    count = len(problem.parameters)
    rng = np.random.default_rng([seed, Stream.TRAINING])
    unit, side, luck = rng.random((3, faces, count))
    pushed = luck < min(1 / count, 0.5)
    pushed[np.arange(faces), np.arange(faces) % count] = True
    ends = np.round(side)
    for index, each in enumerate(problem.parameters):
        near, far = sorted([abs(each.low), abs(each.high)])
        if each.scale == "linear" and each.low * each.high >= 0 and far > 30 * near:
            rows = np.flatnonzero(pushed[:, index])[::2]
            low = np.geomspace(near or far / 10**_DECADES, far, len(rows) + 2)[1:-1]
            low = np.copysign(low, each.low + each.high)
            ends[rows, index] = (low - each.low) / (each.high - each.low)
    unit = np.where(pushed, ends, unit)
    return np.unique(unit[~np.isin(unit, [0, 1]).all(axis=1)], axis=0)
