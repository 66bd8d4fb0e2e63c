"""Where a model's points lie: at random, and at the corners, faces and low ends of the ranges.

Users try those first, and random points never do. *Corners* stands for all three.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.greedy.goal import Goal

#: How far inside each range its ends are taken, after a full solve has failed at them 0, 1 and 2
#: times. The first step is short so that the basis learns a singular mode to round-off: the model
#: is then singular where the operator is, and says so.
INSETS = (0, 1e-6, 1e-3)
#: A linear range from zero is also sampled over this many decades below its top.
_DECADES = 3


class Domain(Protocol):
    """The greedy's points. They may have more coordinates than the parameters, as signals need."""

    @property
    def coordinates(self) -> Parameters: ...
    @property
    def training(self) -> Array: ...

    @property
    def sample(self) -> int:
        """How many points stand for all in a decision: fewer where an estimate is dear."""

    def draw(self, count: int, *stream: int) -> Array: ...
    def corners(self, inset: float) -> Array: ...


@dataclass(frozen=True, eq=False)
class Ranges:
    """The ``Domain`` of the parameters alone, in which these ``coefficients`` must be finite."""

    coordinates: Parameters
    coefficients: Sequence[Coefficients]
    goal: Goal
    sample: int = 256  # their worst 2% are still five

    @property
    def training(self) -> Array:
        return self.goal.training

    def draw(self, count: int, *stream: int) -> Array:
        return self.coordinates.draw(count, self.goal.seed, *stream)

    def corners(self, inset: float) -> Array:
        """All of them, if they are few enough, and random points on faces and low ends."""
        parameters, count = self.coordinates, len(self.coordinates)
        corners = np.outer([0.0, 1.0], np.ones(count))
        if 2**count <= self.sample:
            corners = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
        faces = min(len(self.training) // 4, self.sample)
        unit = np.vstack([corners, _faces(parameters, faces, self.goal.seed)])
        values = parameters.from_unit(np.clip(unit, inset, 1 - inset))
        inside = parameters.from_unit(np.clip(unit, INSETS[-1], 1 - INSETS[-1]))
        return np.where(are_defined(self.coefficients, values)[:, None], values, inside)


def are_defined(coefficients: Sequence[Coefficients], values: Array) -> Array:
    """At each point. A coefficient such as 1/k is not, at the very end of a range from zero."""
    tables = [each.unchecked(values) for each in coefficients]
    return np.isfinite(np.hstack([values, *tables])).all(axis=1)


def _faces(parameters: Parameters, faces: int, seed: int) -> Array:
    """Points of the unit cube with one coordinate, and on average one more, pushed to an end.

    With corners alone, the elastic patches build 17 times as long.
    """
    count = len(parameters)
    rng = np.random.default_rng([seed, Stream.TRAINING])
    unit, side, luck = rng.random((3, faces, count))
    pushed = luck < min(1 / count, 0.5)
    pushed[np.arange(faces), np.arange(faces) % count] = True
    ends = np.round(side)
    for index, each in enumerate(parameters):
        near, far = sorted([abs(each.low), abs(each.high)])
        if each.scale == "linear" and each.low * each.high >= 0 and far > 30 * near:
            rows = np.flatnonzero(pushed[:, index])[::2]
            low = np.geomspace(near or far / 10**_DECADES, far, len(rows) + 2)[1:-1]
            low = np.copysign(low, each.low + each.high)
            ends[rows, index] = (low - each.low) / (each.high - each.low)
    unit = np.where(pushed, ends, unit)
    return np.unique(unit[~np.isin(unit, [0, 1]).all(axis=1)], axis=0)
