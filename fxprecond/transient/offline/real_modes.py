"""Real basis vectors from complex snapshots."""

from collections.abc import Callable

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.transient.problem.structure import Structure

#: The most modes of a field that wait for a later step.
_WAITING = 96
#: A field with a smaller share of every snapshot, in the equations' own units, is round-off.
_NOISE = 1e-10


class RealModes:
    """The real and imaginary parts of snapshots, for all inputs, are far from independent.

    So the basis takes only their leading modes. The others wait, and join the next snapshots. Each
    field has its own, in proportion to its own size: the norm may hide one field behind another.

    Args:
        units: Of the unknowns, in which they weigh alike in the equations.
        share: A step takes the modes that are at least this share of their field's greatest.
    """

    def __init__(self, structure: Structure, units: Array, share: float) -> None:
        self._structure, self._problem = structure, structure.problem
        self._units, self._share = units, share
        self._waiting = [np.zeros((len(units), 0)) for _ in structure.multipliers]
        #: The greatest share that each part of each field has had of a snapshot.
        self._shares: dict[tuple[int, int], float] = {}

    def take(
        self,
        basis: Array,
        snapshots: Array,
        most: int,
        solve: Callable[[Array], Array],
        enough: float = np.inf,
    ) -> Array:
        """New directions, for snapshots in units of their scales. Collective.

        Args:
            most: For each field.
            solve: As for ``Structure.completed``.
            enough: A mode of this size is taken, however small it is beside the greatest.
        """
        block = np.nan_to_num(np.hstack([snapshots.real, snapshots.imag]), posinf=0, neginf=0)
        basis, found, lead = np.asfortranarray(basis.real), [], 0.0
        for field, parts in enumerate(self._structure.parts(block)):
            weights = [self._weight((field, k), part, block) for k, part in enumerate(parts)]
            scaled = [weight * part for weight, part in zip(weights, parts, strict=True)]
            found.append(self._modes(basis, np.hstack([self._waiting[field], *scaled])))
            lead = max(lead, found[-1][0].max(initial=0) / (min(filter(None, weights), default=1)))
        groups: list[tuple[float, Array]] = []
        for field, (sizes, modes) in enumerate(found):
            least = self._share * max(sizes.max(initial=0), lead)
            count = min(int((sizes >= min(least, enough)).sum()), most)
            self._waiting[field] = modes[:, count : count + _WAITING]
            if count:
                vectors = self._structure.completed(field, modes[:, :count], solve)
                groups += zip(sizes, np.hsplit(vectors, count), strict=False)
        groups.sort(key=lambda group: -group[0])
        return np.hstack([block[:, :0], *(vectors for _, vectors in groups)])

    def _weight(self, key: tuple[int, int], part: Array, block: Array) -> float:
        if not self._structure.is_split:
            return 1.0
        comm, norms = self._problem.comm, self._problem.norms
        own, whole = (blocks.column_norms(comm, each / self._units) for each in (part, block))
        if own.max() > _NOISE * whole.max():
            share = comm.bcast(norms(part).max() / norms(block).max())
            self._shares[key] = max(self._shares.get(key, 0), share)
        return 1 / self._shares[key] if self._shares.get(key) else 0.0

    def _modes(self, basis: Array, block: Array) -> tuple[Array, Array]:
        """Those that are more than round-off, of what the basis leaves: sizes and vectors."""
        comm, product = self._problem.comm, self._problem.product
        noise = 1e-13 * self._problem.norms(block).max()
        for _ in range(2):
            block -= basis @ blocks.inner(comm, basis, blocks.multiply(product, block).real)
        gram = blocks.inner(comm, block, blocks.multiply(product, block).real)
        squares, mixes = comm.bcast(np.linalg.eigh(gram))
        sizes = np.sqrt(np.maximum(squares[::-1], 0))
        sound = int((sizes > max(comm.bcast(noise), 1e-7 * sizes[0])).sum())
        return sizes[:sound], block @ np.ascontiguousarray(mixes[:, ::-1][:, :sound])
