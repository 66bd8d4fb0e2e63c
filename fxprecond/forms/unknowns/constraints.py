"""The prolongation T from the free unknowns to all degrees of freedom: ``u = T x + g``."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.unknowns.dofs import Dofs, places_in_order
from fxprecond.forms.unknowns.periodic import Periodic, tied_pairs


class Constraints:
    """Every dof copies a *source*: itself, or one of those that it is tied to. Collective.

    The sources that are not ``fixed`` by a Dirichlet condition are the free unknowns.

    Attributes:
        free: The local rows of the owned free unknowns.
        numbering: Their places in an order that does not depend on the partition.
        prolongation: T.
    """

    def __init__(self, dofs: Dofs, fixed: Array, periodic: Sequence[Periodic]) -> None:
        self._dofs, self._has_ties = dofs, bool(periodic)
        rows = np.arange(dofs.owned) + dofs.start
        sources = rows.copy()
        if periodic:
            pairs = np.vstack([tied_pairs(condition, dofs) for condition in periodic])
            tied, chosen = _sources(dofs, fixed, pairs)
            sources[tied] = np.where(fixed[tied], rows[tied], chosen)
        self.free = np.flatnonzero((sources == rows) & ~fixed)
        counts = dofs.comm.allgather(len(self.free))
        if sum(counts) == 0:
            raise Error("The problem has no free unknowns. Refine the mesh, or fix fewer.")
        self.numbering = places_in_order(dofs.comm, dofs.numbering[self.free, None])
        self._copy = self._selection(np.arange(dofs.owned), sources, dofs.size, dofs.owned)
        columns = sum(counts[: dofs.comm.rank]) + np.arange(len(self.free))
        injection = self._selection(self.free, columns, sum(counts), len(self.free))
        self.prolongation = self._copy.matMult(injection)
        injection.destroy()

    def _selection(self, rows: Array, columns: Array, width: int, owned_columns: int) -> PETSc.Mat:
        shape = (self._dofs.owned, width)
        ones = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        return blocks.from_owned_rows(self._dofs.comm, ones, owned_columns)

    def spread(self, values: Array) -> Array:
        """A block of Dirichlet values, copied to the dofs that are tied to fixed ones."""
        return blocks.multiply(self._copy, values)

    def prolong(self, block: Array) -> Array:
        """``T block``."""
        return blocks.multiply(self.prolongation, block)

    def restrict(self, block: Array) -> Array:
        """``Tᴴ block``."""
        return blocks.multiply(self.prolongation, block, adjoint=True)

    def eliminate(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        """``Tᴴ A T``, for the matrix A with these owned rows."""
        comm = self._dofs.comm
        if not self._has_ties:
            columns = np.concatenate(comm.allgather(self.free + self._dofs.start))
            return blocks.from_owned_rows(comm, rows[self.free][:, columns])
        whole = blocks.from_owned_rows(comm, rows)
        product = whole.ptap(self.prolongation)
        # A copy, which does not keep A and PETSc's work arrays alive.
        reduced = blocks.from_owned_rows(comm, blocks.owned_rows(product))
        product.destroy()
        whole.destroy()
        return reduced


def _sources(dofs: Dofs, fixed: Array, pairs: Array) -> tuple[Array, Array]:
    """The local rows that are tied, and for each a global row that stands for all its partners."""
    members, ends = np.unique(pairs, return_inverse=True)
    links = (np.ones(len(pairs)), ends.reshape(pairs.shape).T)
    graph = scipy.sparse.csr_array(links, (len(members),) * 2)
    _, group = scipy.sparse.csgraph.connected_components(graph, directed=False)
    mine = (members >= dofs.start) & (members < dofs.start + dofs.owned)
    tied = members[mine] - dofs.start
    # Fixed dofs come first, so that their partners take their values.
    priority = np.concatenate(dofs.comm.allgather(dofs.numbering[tied] - dofs.size * fixed[tied]))
    order = np.lexsort((priority, group))
    firsts = order[np.unique(group[order], return_index=True)[1]]
    return tied, members[firsts[group[mine]]]
