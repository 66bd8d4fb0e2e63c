"""A block that grows by columns."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array


class Columns:
    """Room is reserved ahead, and takes no memory until it is written to."""

    def __init__(self, first: Array) -> None:
        self._room = blocks.zeros(len(first), 0)
        self._count = 0
        self.append(first)

    @property
    def block(self) -> Array:
        return self._room[:, : self._count]

    def append(self, block: Array) -> None:
        count = self._count + block.shape[1]
        if count > self._room.shape[1] or not np.can_cast(block.dtype, self._room.dtype):
            larger = blocks.zeros(len(block), 2 * count + 16, self._room, block)
            larger[:, : self._count] = self.block
            self._room = larger
        self._room[:, self._count : count] = block
        self._count = count
