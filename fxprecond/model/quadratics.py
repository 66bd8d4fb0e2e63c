"""The quadratic part of an output, on the basis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.stacks import times


@dataclass(frozen=True, eq=False)
class ReducedQuadratic:
    """``Σ_s ψ_s(ξ) zᴴ Q_s z``, for ``z = [a; γ]``: the coefficients and the boundary values'."""

    coefficients: Coefficients
    matrices: Array  # Q_s: (terms, basis + lift terms, basis + lift terms)
    real: bool  # whether the whole output is real, even for complex solutions

    def truncated(self, vectors: int, kept: int) -> Self:
        """On the first ``kept`` of the basis's ``vectors``."""
        places = np.r_[:kept, vectors : self.matrices.shape[1]]
        return replace(self, matrices=self.matrices[:, places[:, None], places])

    def at(
        self, values: Array, gamma: Array, coefficients: Array, step: Array
    ) -> tuple[Array, Array, Array]:
        """The value, its change over ``step``, and its gradient along real changes."""
        terms, length, _ = self.matrices.shape
        matrices = self.coefficients(values) @ self.matrices.reshape(terms, -1)
        matrices = matrices.reshape(len(values), length, length)
        point = np.hstack([coefficients, gamma])
        move = np.hstack([step, 0 * gamma])
        right, left = times(matrices, point), times(matrices.mT, point.conj())
        change = np.vecdot(move, right + times(matrices, move)) + (left * move).sum(axis=1)
        return np.vecdot(point, right), change, (left + right.conj())[:, : step.shape[1]]
