"""What ``tol`` is relative to: the size of a solution, less any offset that all solutions share."""

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import squares
from fxprecond.nonlinear.problem.metric import CANCELLATION

#: A part of the solution that is the same at all points may be this many times what varies, before
#: it counts as an offset.
_OFFSET = 5
#: A solution that is all offset, as with no heating, counts as this share of the typical one.
_LEAST = 0.01


class Scales:
    """The offset is each field's constant part, or else the mean of some ``typical`` states.

    ``gram`` and ``levels`` are those of ``Bases``.
    """

    def __init__(self, gram: Array, levels: Array, typical: Array) -> None:
        self._gram, self._levels, self._mean = gram, levels, typical.mean(axis=0)
        self._varying = np.median(self._norms(typical - self._mean)) if len(typical) > 1 else np.inf
        self._least = _LEAST * np.median(self._less_offset(typical))

    def _norms(self, z: Array) -> Array:
        return np.sqrt(abs(np.vecdot(z @ self._gram, z)))

    def _less_offset(self, z: Array) -> Array:
        scales = np.sqrt(np.maximum(self._norms(z) ** 2 - squares(z @ self._levels), 0))
        varying = np.maximum(self._norms(z - self._mean), self._varying)
        return np.minimum(scales, _OFFSET * varying)

    def __call__(self, z: Array) -> Array:
        norms = self._norms(z)
        least = np.maximum(np.minimum(self._least, norms), CANCELLATION * norms)
        return np.maximum(self._less_offset(z), least)

    def greatest_share(self, z: Array) -> float:
        """Of a state's norm, that its offset leaves."""
        norms = self._norms(z)
        return float((self(z)[norms > 0] / norms[norms > 0]).max(initial=0)) or 1.0
