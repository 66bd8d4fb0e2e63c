"""Where Newton's method starts: a cubic spline through known solutions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import squares

#: A start is within this share of the nearest known solution's size from it. Where solutions span
#: decades, the spline's error would turn the small ones, such as a cold radiator's, negative.
LEASH = 0.5


@dataclass(frozen=True, eq=False)
class NewtonStart:
    """``[‖x − centres‖³, x, γ, 1] @ weights``, at x in the unit cube with boundary values γ.

    It is exact for what is linear in γ, so no boundary layer comes between the two.
    """

    centres: Array  # (centres, parameters)
    weights: Array  # (centres + parameters + lifts + 1, vectors)

    @classmethod
    def through(cls, unit: Array, gamma: Array, coefficients: Array) -> Self:
        """The spline through these solutions, at distinct points."""
        cubes, plain = np.hsplit(_features(unit, unit, gamma), [len(unit)])
        sizes = np.maximum(abs(plain).max(axis=0), np.finfo(float).tiny)
        # The plain features may depend on each other, or outnumber the points.
        left, values, right = np.linalg.svd(plain / sizes)
        rank = int((values > 1e-9 * values[0]).sum())
        free = left[:, rank:]
        bending = free.T @ cubes @ free + 1e-10 * np.eye(free.shape[1])
        bent = free @ np.linalg.solve(bending, free.T @ coefficients)
        rest = left[:, :rank].T @ (coefficients - cubes @ bent) / values[:rank, None]
        return cls(unit, np.vstack([bent, right[:rank].T @ rest / sizes[:, None]]))

    @cached_property
    def at_centres(self) -> Array:
        """``(centres, vectors)``: its values there, with no boundary values."""
        lifts = len(self.weights) - sum(self.centres.shape) - 1
        nothing = np.zeros((len(self.centres), lifts))
        return _features(self.centres, self.centres, nothing) @ self.weights

    def __call__(self, unit: Array, gamma: Array) -> Array:
        """Outside the cube, x is its nearest point."""
        features = _features(np.minimum(np.maximum(unit, 0), 1), self.centres, gamma)
        known = self.at_centres[features[:, : len(self.centres)].argmin(axis=1)]
        if gamma.size:
            known += gamma @ self.weights[-1 - gamma.shape[1] : -1]
        change = features @ self.weights - known
        length, most = squares(change), LEASH**2 * squares(known)
        if (is_far := length > most).any():
            change[is_far] *= np.sqrt(most[is_far] / length[is_far])[:, None]
        return known + change


def _features(unit: Array, centres: Array, gamma: Array) -> Array:
    distances = abs(squares(unit)[:, None] + squares(centres) - 2 * unit @ centres.T)
    distances *= np.sqrt(distances)
    return np.concatenate([distances, unit, gamma, np.ones((len(unit), 1))], axis=1)
