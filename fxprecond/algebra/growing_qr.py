"""A QR factorization of distributed vectors that arrive a few at a time."""

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.base.arrays import Array


class GrowingQR:
    """``coordinates`` is Rᵀ, ``(vectors, directions)``. A dependent vector adds no direction."""

    def __init__(self, comm: MPI.Intracomm, owned: int) -> None:
        self._comm, self.coordinates = comm, blocks.zeros(0, 0)
        self._directions = Columns(blocks.zeros(owned, 0))

    def append(self, vectors: Array) -> None:
        """Take in the owned entries of a vector, or a block. Collective."""
        block = np.column_stack([vectors])
        new, _ = orthonormal_extension(self._comm, self._directions.block, block)
        self._directions.append(new)
        rows = blocks.inner(self._comm, block, self._directions.block).conj()
        self.coordinates = np.vstack([np.pad(self.coordinates, ((0, 0), (0, new.shape[1]))), rows])
