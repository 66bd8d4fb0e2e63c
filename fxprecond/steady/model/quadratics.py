"""The quadratic part of an output, on the basis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.stacks import times

#: Round-off, in units of eps: of the entries, which on a regular mesh all round alike, and of the
#: long sums that project them.
_OF_ENTRIES, _OF_SUMS = 0.5, 8


@dataclass(frozen=True, eq=False)
class ReducedQuadratic:
    """``Σ_s ψ_s(ξ) zᴴ Q_s z``, for ``z = [a; γ]``: the coefficients and the boundary values'."""

    coefficients: Coefficients
    matrices: Array  # Q_s: (terms, basis + lift terms, basis + lift terms)
    magnitudes: Array  # the size of what was summed into each diagonal: (terms, basis + lift terms)
    real: bool  # whether the whole output is real, even for complex solutions

    def truncated(self, vectors: int, kept: int) -> Self:
        """On the first ``kept`` of the basis's ``vectors``."""
        places = np.r_[:kept, vectors : self.matrices.shape[1]]
        matrices = self.matrices[:, places[:, None], places]
        return replace(self, matrices=matrices, magnitudes=self.magnitudes[:, places])

    @property
    def doubts(self) -> Array:
        """The round-off for a unit of each ``ψ_s |z_i|²``."""
        diagonals = abs(self.matrices.diagonal(axis1=1, axis2=2))
        return np.finfo(float).eps * (_OF_ENTRIES * self.magnitudes + _OF_SUMS * diagonals)

    def round_off(self, shares: Array, points: Array) -> Array:
        """For rows of ψ and of z. It goes with the square of an offset, even if Q ignores that."""
        return np.vecdot(abs(shares) @ self.doubts, abs(points) ** 2)

    def at(
        self, values: Array, gamma: Array, coefficients: Array, step: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The value, its change over ``step``, its gradient along real changes, and round-off."""
        (terms, length, _), shares = self.matrices.shape, self.coefficients(values)
        matrices = (shares @ self.matrices.reshape(terms, -1)).reshape(len(values), length, length)
        point = np.hstack([coefficients, gamma])
        move = np.hstack([step, 0 * gamma])
        right, left = times(matrices, point), times(matrices.mT, point.conj())
        change = np.vecdot(move, right + times(matrices, move)) + (left * move).sum(axis=1)
        gradient = (left + right.conj())[:, : step.shape[1]]
        return np.vecdot(point, right), change, gradient, self.round_off(shares, point)
