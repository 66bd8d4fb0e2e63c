"""The fields of a system in time, and the bases on which Galerkin's projection keeps it stable.

A definite system is stable on any basis. In another, vectors that mix the fields add up equations
of unlike signs and units. So each field gets vectors of its own; positions and their velocities
share theirs; and each vector of a multiplier, such as a pressure, comes with one that it acts on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.transient.problem.sparse_rows import Rows, applied, first_row, pivots, transposed
from fxprecond.transient.problem.velocities import Pairs, velocity_pairs

#: Up to this many unknowns, the whole space costs nothing, and mixes no scales.
FEW_UNKNOWNS = 64
#: Diagonal entries that span more than this leave too few digits in a mixed basis.
_GRADED = 1e8
#: An unknown whose own entry is under this share of its pivot is a multiplier.
_WEAK = 0.1


@dataclass(frozen=True, eq=False)
class Structure:
    """Every method is collective."""

    problem: AffineProblem
    masks: Array  # (owned rows, fields). With pairs, field 0 is the positions.
    multipliers: tuple[bool, ...]  # for each field
    pairs: Pairs | None
    is_definite: bool  # as far as pairs of unknowns tell, and in scales that do not differ wildly

    @classmethod
    def of(
        cls, problem: AffineProblem, matrices: Sequence[Rows], fields: Array | None, algebraic: bool
    ) -> Self:
        """From each order's matrix at a typical point, and the forms' field of each unknown."""
        comm, first = problem.comm, first_row(problem.comm, matrices[0])
        diagonals = np.array([rows.diagonal(first) for rows in matrices])
        orders = np.max(
            [d * (abs(rows).sum(axis=1) > 0) for d, rows in enumerate(matrices)], axis=0
        )
        flipped = [transposed(comm, rows) for rows in matrices]
        is_definite = not algebraic and _looks_definite(comm, matrices, flipped)
        pairs = velocity_pairs(comm, *matrices) if len(matrices) == 2 and not is_definite else None

        if fields is not None:
            marks = [orders, fields]
        else:
            signs = np.sign(np.take_along_axis(diagonals, orders[None], 0)[0])
            marks = [orders, signs, _is_one_way(matrices[1], flipped[1])]
        labels = np.column_stack(marks).astype(int) * (not is_definite)
        paired = np.zeros(len(labels)) if pairs is None else pairs.roles
        kinds = np.unique(np.vstack(comm.allgather(np.unique(labels[paired == 0], axis=0))), axis=0)
        masks = (labels[:, None] == kinds).all(axis=2) & (paired == 0)[:, None]
        masks = masks if pairs is None else np.column_stack([paired > 0, masks])

        is_weak = np.zeros(len(labels), bool)
        if algebraic:
            is_weak = (orders == 0) & (abs(diagonals[0]) < _WEAK * pivots(comm, matrices[0]))
        weak, every = (blocks.total(comm, some @ (1.0 * masks)) for some in (is_weak, orders >= 0))
        is_tame = is_definite and max(_spread(comm, each) for each in diagonals) < _GRADED
        return cls(problem, masks, tuple((2 * weak > every).tolist()), pairs, is_tame)

    @property
    def is_split(self) -> bool:
        return self.masks.shape[1] > 1 or self.pairs is not None

    @property
    def needs_whole_space(self) -> bool:
        is_small = self.problem.size <= FEW_UNKNOWNS and self.problem.operator.nullspace is None
        return is_small and not self.is_definite

    def whole_space(self) -> Array:
        """A basis of unit vectors, for few unknowns."""
        return 1.0 * (self.problem.space.numbering[:, None] == np.arange(self.problem.size))

    def parts(self, block: Array) -> list[list[Array]]:
        """For each field, what these vectors ask of it. Velocities ask of the positions."""
        if not self.is_split:
            return [[block]]
        parts = [[block * mask[:, None]] for mask in self.masks.T]
        if self.pairs is not None:
            parts[0].append(self._swapped(block * (self.pairs.roles < 0)[:, None]))
        return parts

    def completed(self, field: int, vectors: Array, solve: Callable[[Array], Array]) -> Array:
        """Vectors of one field, each with those that must come with it.

        ``solve`` applies the inverse at some real s. Under a load on the constraints alone, its
        solution meets them with the least energy, and so is a supremizer.
        """
        if null := self.problem.operator.nullspace:
            vectors = vectors - (null.vectors @ self._inner(null.duals, vectors)).real
        if not vectors.shape[1]:
            return vectors
        groups = [vectors]
        if self.multipliers[field]:
            loads = blocks.multiply(self.problem.product, vectors).real * self.masks[:, [field]]
            others = zip(self.parts(solve(loads)), self.multipliers, strict=True)
            groups[:0] = [part for parts, is_one in others if not is_one for part in parts]
        if self.pairs is not None:
            positions = self.masks[:, :1]
            groups = [v for group in groups for v in (group, self._swapped(group * positions))]
        return np.stack(groups, axis=2).reshape(len(vectors), vectors.shape[1] * len(groups))

    def are_positions(self, basis: Array) -> Array:
        """For each vector, whether it is one, so that the next is its velocity."""
        if self.pairs is None:
            return np.zeros(basis.shape[1], bool)
        shares = (2 * self.masks[:, 0] - 1) @ abs(basis) ** 2
        return blocks.total(self.problem.comm, shares) > 0

    def _swapped(self, block: Array) -> Array:
        assert self.pairs is not None
        return applied(self.problem.comm, self.pairs.swap, block)

    def _inner(self, left: Array, right: Array) -> Array:
        return blocks.inner(self.problem.comm, left, right)


def _looks_definite(comm: MPI.Intracomm, matrices: Sequence[Rows], flipped: Sequence[Rows]) -> bool:
    """Whether the mass is symmetric, and no 2 × 2 block of a symmetric part is indefinite."""
    first, faults = first_row(comm, matrices[0]), 0
    for order, (rows, other) in enumerate(zip(matrices, flipped, strict=True)):
        diagonal, sizes = rows.diagonal(first), abs(rows).sum(axis=1)
        roots = np.sqrt(abs(np.concatenate(comm.allgather(diagonal))))
        mean = scipy.sparse.coo_array((rows + other) / 2)
        room = 1.01 * roots[mean.row + first] * roots[mean.col] + 1e-10 * sizes[mean.row]
        faults += (abs(mean.data) > room).any() or (diagonal < -1e-10 * sizes).any()
        if order == len(matrices) - 1:
            faults += (abs(rows - other).sum(axis=1) > 1e-10 * sizes).any()
    return not comm.allreduce(int(faults))


def _is_one_way(rows: Rows, flipped: Rows) -> Array:
    """Rows that hold the derivatives of unknowns which do not hold theirs, as Biot's pressures."""
    sizes = abs(rows)
    mutual = sizes.multiply(flipped != 0).sum(axis=1)
    return sizes.sum(axis=1) - mutual > 1e-13 * mutual


def _spread(comm: MPI.Intracomm, entries: Array) -> float:
    sizes = abs(entries[entries != 0])
    return comm.allreduce(sizes.max(initial=0), MPI.MAX) / comm.allreduce(
        sizes.min(initial=np.inf), MPI.MIN
    )
