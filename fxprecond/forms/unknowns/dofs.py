"""The degrees of freedom of one or several function spaces, as one distributed vector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh

from fxprecond.algebra.random_rows import Stream, random_words
from fxprecond.base.arrays import Array
from fxprecond.problem.communicators import lasting


@dataclass(frozen=True, eq=False)
class Field:
    """A space that has no subspaces, such as one component of a velocity."""

    space: fem.FunctionSpace
    rows: Array  # its owned dofs, as local rows of the whole vector
    points: Array | None  # (rows, 3), if the dofs are values at points
    labels: Array  # (rows,) integers that tell apart the dofs at one point


class Dofs:
    """Each rank's rows are its owned dofs of the first space, then of the second, and so on."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.spaces = tuple(spaces)
        self.comm: MPI.Intracomm = lasting(spaces[0].mesh.comm)
        counts = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        self._counts = np.array(self.comm.allgather(counts), np.int64)  # (ranks, spaces)
        self._starts = self._counts.cumsum().reshape(self._counts.shape) - self._counts
        self.start = int(self._starts[self.comm.rank, 0])
        self.owned = sum(counts)
        self.size = int(self._counts.sum())
        self.slices = [slice(sum(counts[:i]), sum(counts[: i + 1])) for i in range(len(counts))]

    def vector(self, block: int, owned: Array) -> Array:
        """The owned rows of a vector that is zero outside one space."""
        whole = np.zeros(self.owned, owned.dtype)
        whole[self.slices[block]] = owned
        return whole

    def matrix(
        self, row: int, column: int, owned: scipy.sparse.csr_array
    ) -> scipy.sparse.csr_array:
        """The owned rows of a matrix that is zero outside one block."""
        stored = np.flatnonzero(owned.data)
        pointers = np.searchsorted(stored, owned.indptr).astype(owned.indptr.dtype)
        rows = self.slices[row]
        pointers = np.pad(pointers, (rows.start, self.owned - rows.stop), "edge")
        parts = (owned.data[stored], self._placed(column, owned.indices[stored]), pointers)
        return scipy.sparse.csr_array(parts, (self.owned, self.size))

    def _placed(self, block: int, indices: Array) -> Array:
        """Global indices of one space, as those of the whole vector."""
        if len(self.spaces) == 1:
            return indices
        ends = self._counts[:, block].cumsum()
        shifts = self._starts[:, block] - (ends - self._counts[:, block])
        return indices + shifts[np.searchsorted(ends, indices, side="right")]

    def rows(self, block: int, cells: Array) -> Array:
        """The global rows ``(cells, dofs)`` of one space on each rank's cells. Collective."""
        layout = self.spaces[block].dofmap
        local = (layout.list[cells][..., None] * layout.bs + np.arange(layout.bs)).ravel()
        nodes, components = np.divmod(local, layout.index_map_bs)
        indices = layout.index_map.local_to_global(nodes.astype(np.int32)) * layout.index_map_bs
        rows = np.concatenate(self.comm.allgather(self._placed(block, indices + components)))
        return rows.reshape(-1, layout.list.shape[1] * layout.bs)

    def multiply(self, rows: scipy.sparse.csr_array, block: Array) -> Array:
        """The product with a matrix on all dofs, of which these are the owned rows. Collective."""
        return rows @ np.concatenate(self.comm.allgather(block))

    @cached_property
    def box(self) -> tuple[Array, float]:
        """The lowest corner of the meshes' bounding box, and its longest side."""
        x = np.vstack([V.mesh.geometry.x for V in self.spaces])
        low = np.min(self.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(self.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
        return low, float((high - low).max())

    def _on_grid(self, points: Array) -> Array:
        """Integer coordinates, offset so that round-off on a regular mesh does not change them."""
        low, side = self.box
        return np.floor((points - low) / side * 2**30 + 1 / np.pi).astype(np.int64)

    @cached_property
    def fields(self) -> list[Field]:
        return [
            self._field(V, part, rows.start)
            for V, rows in zip(self.spaces, self.slices, strict=True)
            for part in _parts(V)
        ]

    def _field(self, whole: fem.FunctionSpace, part: fem.FunctionSpace, offset: int) -> Field:
        domain, cell_dofs = part.mesh, part.dofmap.list
        cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
        is_pointwise = part.element.interpolation_ident and not part.ufl_element().is_real
        # A dof's label is a sum over its cells, so neither their order nor their owner matters.
        centres = self._on_grid(domain.geometry.x[domain.geometry.dofmaps[0][cells]].mean(axis=1))
        words = hashes(centres, 1 if is_pointwise else cell_dofs.shape[1]).view(np.int64)
        labels = la.vector(whole.dofmap.index_map, whole.dofmap.index_map_bs, np.int64)
        np.add.at(labels.array, cell_dofs[cells], words >> 32)
        labels.scatter_reverse(la.InsertMode.add)
        owned = whole.dofmap.index_map.size_local * whole.dofmap.index_map_bs
        dofs, places = np.unique(cell_dofs, return_index=True)
        dofs, places = dofs[dofs < owned], places[dofs < owned]
        points = None
        if is_pointwise:
            cell, node = np.divmod(places, cell_dofs.shape[1])
            points = _push_forward(domain, part.element.interpolation_points, cell, node)
        return Field(part, dofs + offset, points, labels.array[dofs])

    @cached_property
    def numbering(self) -> Array:
        """Each owned dof's place in an order by field, then z, y and x: no partition shows."""
        keys = np.zeros((self.owned, 5), np.int64)
        for index, field in enumerate(self.fields):
            keys[field.rows, 0], keys[field.rows, 4] = field.labels, index
            if field.points is not None:
                keys[field.rows, 1:4] = self._on_grid(field.points)
        return places_in_order(self.comm, keys)


def places_in_order(comm: MPI.Intracomm, keys: Array) -> Array:
    """The place of each row among those of all ranks, sorted with the last column first."""
    pieces = comm.gather(keys)
    places = None
    if pieces is not None:
        order = np.argsort(np.lexsort(np.vstack(pieces).T))
        places = np.split(order, np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int))
    return comm.scatter(places)


def hashes(rows: Array, count: int = 1) -> Array:
    """Random words ``(rows, count)`` that depend only on the 64-bit integers in each row."""
    words = np.zeros((len(rows), 1), np.uint64)
    for column in rows.T:
        words = random_words(words[:, 0] ^ column.astype(np.uint64), 1, 0, Stream.START)
    return random_words(words[:, 0], count, 0, Stream.START)


def _parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _parts(space.sub(index))


def _push_forward(domain: mesh.Mesh, reference: Array, cells: Array, nodes: Array) -> Array:
    """The position of ``reference[nodes[i]]`` in ``cells[i]``."""
    element = ufl.domain.as_domain(domain).ufl_coordinate_element().basix_element
    weights = element.tabulate(0, reference)[0, :, :, 0]
    corners = domain.geometry.x[domain.geometry.dofmaps[0][cells]]
    return np.einsum("ij,ijk->ik", weights[nodes], corners)
