"""Weights from distances alone, to compare the projections with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_number
from fxprecond.base.parameters import Parameters
from fxprecond.inverse.distance import distances
from fxprecond.inverse.interpolated import InterpolatedInverse, checked_inverse


def nearest_neighbour(inverse: InterpolatedInverse) -> InterpolatedInverse:
    """The same factorizations, with weight 1 on that of the nearest point.

    Distances are Euclidean, with each range (or its logarithm) scaled to [0, 1].
    """
    return _by_distance(inverse, lambda apart: np.eye(apart.shape[1])[apart.argmin(axis=1)])


def shepard(inverse: InterpolatedInverse, *, power: float = 2.0) -> InterpolatedInverse:
    """The same factorizations, with weights that sum to 1 and fall as ``distance ** -power``."""
    check_number("power", power, 1e-3, 1e3)

    def weigh(apart: Array) -> Array:
        least = apart.min(axis=1, keepdims=True)
        shares = np.divide(least, apart, out=np.ones_like(apart), where=apart > 0) ** power
        return shares / shares.sum(axis=1, keepdims=True)

    return _by_distance(inverse, weigh)


@dataclass(frozen=True, eq=False)
class _DistanceWeights:
    parameters: Parameters
    nodes: Array
    weigh: Callable[[Array], Array]

    def __call__(self, values: Array, theta: Array) -> Array:
        return self.weigh(distances(self.parameters, values, self.nodes))


def _by_distance(
    inverse: InterpolatedInverse, weigh: Callable[[Array], Array]
) -> InterpolatedInverse:
    return InterpolatedInverse(
        checked_inverse(inverse).span,
        lambda span: _DistanceWeights(span.problem.parameters, span.values, weigh),
    )
