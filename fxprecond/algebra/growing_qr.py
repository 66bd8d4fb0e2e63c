"""A QR factorization of distributed vectors that arrive one at a time."""

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.base.arrays import Array


class GrowingQR:
    """Gram-Schmidt in two passes. Dependent vectors are welcome, and add no column to Q."""

    def __init__(self, comm: MPI.Intracomm, owned: int) -> None:
        self._comm = comm
        self._directions = Columns(blocks.zeros(owned, 0))
        self._coordinates: list[Array] = []

    def append(self, vector: Array) -> None:
        """Take in the owned entries of one more vector. Collective."""
        directions = self._directions.block
        rest, coordinates, sizes = vector[:, None], blocks.zeros(directions.shape[1], 1), []
        for _ in range(2):
            step = blocks.inner(self._comm, rest, directions).conj().T
            rest = rest - directions @ step
            coordinates = coordinates + step
            sizes.append(blocks.column_norms(self._comm, rest))
        # If the second pass cancels much again, the first left only round-off (Kahan and Parlett).
        if sizes[1] > sizes[0] / 2:
            self._directions.append(rest / sizes[1])
            coordinates = np.vstack([coordinates, sizes[1]])
        self._coordinates.append(coordinates[:, 0])

    @property
    def coordinates(self) -> Array:
        """Rᵀ, ``(vectors, directions)``: short rows with the vectors' own inner products."""
        count = self._directions.block.shape[1]
        return np.array([np.pad(row, (0, count - len(row))) for row in self._coordinates])
