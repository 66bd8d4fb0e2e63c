"""Real basis vectors from complex snapshots."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem

#: A step takes the modes that are at least this share of the greatest.
_SHARE = 0.5
#: The most modes that wait for a later step.
_WAITING = 96


class RealModes:
    """The real and imaginary parts of snapshots, for all inputs, are far from independent.

    So the basis takes only their leading modes. The others wait, and join the next snapshots.
    """

    def __init__(self, problem: AffineProblem) -> None:
        self._problem = problem
        self._waiting = np.zeros((len(problem.space.numbering), 0))

    def take(self, basis: Array, snapshots: Array, most: int) -> Array:
        """Up to ``most`` new directions, for snapshots in units of their allowed errors."""
        comm, product, basis = self._problem.comm, self._problem.product, basis.real
        block = np.hstack([self._waiting, snapshots.real, snapshots.imag])
        noise = 1e-13 * self._problem.norms(block).max()
        for _ in range(2):
            block -= basis @ blocks.inner(comm, basis, blocks.multiply(product, block).real)
        gram = blocks.inner(comm, block, blocks.multiply(product, block).real)
        squares, mixes = comm.bcast(np.linalg.eigh(gram))
        sizes, modes = np.sqrt(np.maximum(squares[::-1], 0)), block @ mixes[:, ::-1]
        sound = int((sizes > max(noise, 1e-7 * sizes[0])).sum())
        count = min(int((sizes >= _SHARE * sizes[0]).sum()), most, sound)
        self._waiting = modes[:, count : min(sound, count + _WAITING)]
        return modes[:, :count]
