"""The null space of a singular operator, and the pseudo-inverse that it calls for."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import NotNullError, SingularError, UnbalancedError
from fxprecond.base.arrays import Array

#: ``‖A N‖`` under this share of ``‖ |A| |N| ‖`` is zero.
NULL = 1e-11
#: A load that balances in exact arithmetic may miss by this share, and the miss is then removed.
BALANCED = 1e-4


@dataclass(frozen=True, eq=False)
class NullSpace:
    """Vectors N with ``A(ξ) N = 0`` at every point. Solutions are those with ``Wᴴ x = 0``.

    Attributes:
        vectors: N, as a block ``(owned rows, k)``.
        duals: ``W = R N``, of the same shape, with ``Wᴴ N = I``.
    """

    vectors: Array
    duals: Array


def null_misses(comm: MPI.Intracomm, rows: scipy.sparse.csr_array, vectors: Array) -> Array:
    """``‖A N‖`` and ``‖Aᴴ N‖`` over ``‖ |A| |N| ‖``, as ``(2, vectors)``. Collective."""
    whole = np.concatenate(comm.allgather(vectors))
    scales = blocks.column_norms(comm, abs(rows) @ abs(whole))
    left = np.linalg.norm(blocks.total(comm, rows.T @ vectors.conj()), axis=0)
    return comm.bcast([blocks.column_norms(comm, rows @ whole), left] / np.where(scales, scales, 1))


class Pinning:
    """A pseudo-inverse of A from the inverse of a regular B. Collective on a group.

    B is A with a spring on k unknowns. If ``Yᴴ b = 0`` for the left null space Y, the springs carry
    no force, and so ``B⁻¹ b`` solves ``A x = b``. Unlike a border, they keep B sparse and definite.
    """

    def __init__(self, comm: MPI.Intracomm, space: NullSpace, rows: scipy.sparse.csr_array) -> None:
        self._comm, self._space, self._rows = comm, space, rows
        start = comm.exscan(rows.shape[0]) or 0
        self._mine = slice(start, start + rows.shape[0])
        self._right = self._whole(space.vectors)
        misses, left_misses = null_misses(comm, rows, space.vectors)
        if not misses.max() <= NULL:
            raise NotNullError(
                f"vector {misses.argmax()} leaves {misses.max():.1g} of the size of its terms"
            )
        #: Whether the left null space is the right one, so that ``find_left`` is not needed.
        self.two_sided = left_misses.max() <= NULL
        # Loads are balanced by b − C (Yᴴ b), where Yᴴ C = I.
        self._left, self._counterweights = space.vectors, space.duals
        stiffness = self._whole(abs(rows).sum(axis=1))
        self._stiffness = np.where(stiffness > 0, stiffness, stiffness.max() or 1)
        # Pinned in a soft part, a stiff one would all but float.
        self._pins = self._choose(np.sqrt(self._stiffness))

    def _whole(self, owned: Array) -> Array:
        return np.concatenate(self._comm.allgather(owned))

    def _choose(self, weights: Array) -> Array:
        pivots = scipy.linalg.qr(self._right.T * weights, mode="r", pivoting=True)[1]
        return self._comm.bcast(pivots[: self._right.shape[1]])

    def pinned(self, shift: float = 0.0) -> scipy.sparse.csr_array:
        """B, in A's pattern, with springs of relative stiffness ``shift`` on all other unknowns."""
        springs = np.full(len(self._stiffness), shift)
        springs[self._pins] = 1
        rows = self._rows.copy()
        places = blocks.diagonal_places(rows, self._mine.start)
        signs = np.where(rows.data[places].real < 0, -1, 1)
        rows.data[places] += signs * (springs * self._stiffness)[self._mine]
        return rows

    def find_left(self, adjoint_solve: Callable[[Array], Array]) -> bool:
        """Find Y as ``B⁻ᴴ`` of the pins. If Y is tiny there, move them and return False."""
        units = blocks.zeros(len(self._right), len(self._pins))
        units[self._pins, np.arange(len(self._pins))] = 1
        left = self._whole(adjoint_solve(units[self._mine]))
        if not np.isfinite(left).all():
            raise SingularError("it has a larger null space than was declared")
        left = np.linalg.qr(left)[0]
        self._left = self._counterweights = left[self._mine]
        better = self._choose(np.linalg.norm(left, axis=1))
        now, then = (scipy.linalg.svdvals(left[pins])[-1] for pins in (self._pins, better))
        if self._comm.bcast(now >= 1e-3 * then):
            return True
        self._pins = better
        return False

    def forget_matrix(self) -> None:
        """Free all but what the projections need."""
        del self._rows, self._right, self._stiffness

    def check_balance(self, loads: Array) -> None:
        """Refuse a load of which no solution can balance a part that is more than noise."""
        net = abs(blocks.inner(self._comm, self._left, loads))
        gross = blocks.inner(self._comm, abs(self._left), abs(loads))
        noise = 1e-9 * np.outer(*(blocks.column_norms(self._comm, b) for b in (self._left, loads)))
        shares = net / np.where(net > noise + BALANCED * gross, gross, np.inf)
        if share := self._comm.bcast(shares.max()):
            raise UnbalancedError(f"{100 * share:.2g}% of the load is out of balance")

    def around(self, inverse: Callable[[Array], Array], block: Array, adjoint: bool) -> Array:
        """The pseudo-inverse's image of ``block``, or its adjoint's, given that of B."""
        first = (self._counterweights, self._left)
        last = (self._space.vectors, self._space.duals)
        if adjoint:
            first, last = last[::-1], first[::-1]
        block = inverse(block - first[0] @ blocks.inner(self._comm, first[1], block))
        return block - last[0] @ blocks.inner(self._comm, last[1], block)
