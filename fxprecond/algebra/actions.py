"""Checks, on random vectors, of a matrix that is known only by its action."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array

#: Maps a block to its image. Collective.
type Action = Callable[[Array], Array]

#: A departure from linearity beyond this is no round-off, even in an ill-conditioned solve.
_NONLINEAR = 1e-4


class ActionCheck:
    """What a few random vectors tell about an action P. Collective."""

    def __init__(self, comm: MPI.Intracomm, numbering: Array, action: Action) -> None:
        self._comm = comm
        self._left, self._right = np.hsplit(random_uniform(numbering, 4, 0, Stream.START), 2)
        images = action(self._right)
        total = images.sum(axis=1, keepdims=True)
        defect = action(self._right.sum(axis=1, keepdims=True)) - total
        miss, size = blocks.column_norms(comm, np.hstack([defect, total]))
        self._noise = miss / size
        self._products = blocks.total(comm, self._left.T @ images)

    @property
    def is_linear(self) -> bool:
        return bool(self._comm.bcast(self._noise <= _NONLINEAR))

    def is_transpose(self, other: Action) -> bool:
        """Whether ``yᵀ (P x) = (other(y))ᵀ x``, to within P's own round-off."""
        products = blocks.total(self._comm, other(self._left).T @ self._right)
        miss = np.linalg.norm(products - self._products) / np.linalg.norm(self._products)
        return bool(self._comm.bcast(miss <= np.clip(1e4 * self._noise, 1e-8, 1e-2)))
