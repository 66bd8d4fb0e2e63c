"""Whole nodes for multigrid, which aggregates nodes and not single unknowns."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.base.arrays import Array


class NodeBlocks:
    """A numbering in which each node has all its components, side by side. Collective.

    A component that a constraint has removed comes back as an unknown that nothing couples to.

    Args:
        comm: The group.
        nodes: ``(owned, 2)``: each unknown's node on this rank, and its component.
        size: The components of a node.
        modes: The near null space ``(owned, k)``, if it is known.
    """

    def __init__(self, comm: MPI.Intracomm, nodes: Array, size: int, modes: Array | None) -> None:
        self._comm, self._size = comm, size
        labels, compact = np.unique(nodes[:, 0], return_inverse=True)
        self._places, self._owned = compact * size + nodes[:, 1], len(labels) * size
        whole = np.array_equal(self._places, np.arange(self._owned))
        self._whole = comm.allreduce(whole, op=MPI.LAND)
        self._modes = None
        if modes is not None:
            self._modes = self.pad(orthonormal_extension(comm, modes[:, :0], modes, None, 1e-10)[0])

    def pad(self, block: Array) -> Array:
        if self._whole:
            return block
        padded = blocks.zeros(self._owned, block.shape[1], block)
        padded[self._places] = block
        return padded

    def trim(self, block: Array) -> Array:
        return block if self._whole else np.asfortranarray(block[self._places])

    def pad_matrix(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        if self._whole:
            return rows
        start, size = self._comm.exscan(self._owned) or 0, self._comm.allreduce(self._owned)
        columns = np.concatenate(self._comm.allgather((start + self._places).astype(PETSc.IntType)))
        absent = np.setdiff1d(np.arange(self._owned), self._places).astype(PETSc.IntType)
        # As stiff as the stiffest row, so that these unknowns add nothing to any solution's size.
        stiffness = self._comm.allreduce(abs(rows.data).max(initial=0), op=MPI.MAX)
        parts = [
            (rows.data, columns[rows.indices], rows.indptr),
            (np.full(len(absent), stiffness), start + absent, np.arange(len(absent) + 1)),
        ]
        stacked = scipy.sparse.vstack(
            [scipy.sparse.csr_array(part, shape=(len(part[2]) - 1, size)) for part in parts], "csr"
        )
        return stacked[np.argsort(np.concatenate([self._places, absent]))]

    def attach(self, matrix: PETSc.Mat) -> None:
        """Tell a padded matrix its block size and its near null space."""
        matrix.setBlockSize(self._size)
        if self._modes is not None and self._modes.shape[1]:
            vectors = [blocks.as_vector(self._comm, mode) for mode in self._modes.T]
            space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
            matrix.setNearNullSpace(space)
            for made in (space, *vectors):
                made.destroy()
