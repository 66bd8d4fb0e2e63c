"""Groups of ranks, and the moves of blocks between all ranks and one group."""

from collections.abc import Sequence
from typing import cast

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array


class Grid:
    """The ranks as ``groups`` groups, each of which can hold a whole matrix.

    Rank ``j * groups + g`` is member j of group g. The members j of all groups are consecutive
    ranks, so together they own one range of rows: the rows that member j holds in its group.
    Moving a block to a group and back is then an all-to-all among those ranks alone.
    """

    def __init__(self, comm: MPI.Intracomm, group_size: int, owned: int) -> None:
        self.groups = comm.size // group_size
        member, self.index = divmod(comm.rank, self.groups)
        self.group = cast(MPI.Intracomm, comm.Split(self.index, member))
        self._across = comm.Split(member, self.index)
        self._owned = np.array(self._across.allgather(owned))
        #: The rows that this rank holds in its group.
        self.rows = int(self._owned.sum())

    def stack(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """This member's rows of a sparse matrix, in every group."""
        if self.groups == 1:
            return rows
        return scipy.sparse.vstack(self._across.allgather(rows), format="csr")

    def _exchange(self, pieces: Sequence[Array], sizes: Array) -> list[Array]:
        """Send a piece to each group's member, and receive ``sizes`` entries from each."""
        dtype = np.result_type(blocks.SCALAR, *pieces)
        sent = np.concatenate([piece.ravel(order="F") for piece in pieces], dtype=dtype)
        received = np.empty(sizes.sum(), dtype)
        self._across.Alltoallv((sent, [piece.size for piece in pieces]), [received, sizes])
        return np.split(received, np.cumsum(sizes)[:-1])

    def send_entries(self, entries: Sequence[Array]) -> Array:
        """Give group g the matrix entries ``entries[g]``, in the order of ``stack``."""
        if self.groups == 1:
            return entries[0]
        sizes = np.array(self._across.alltoall([piece.size for piece in entries]))
        return np.concatenate(self._exchange(entries, sizes))

    def send(self, given: Sequence[Array]) -> Array:
        """Give group g the block ``given[g]``. Returns this group's block."""
        if self.groups == 1:
            return given[0]
        columns = given[self.index].shape[1]
        pieces = self._exchange(given, self._owned * columns)
        shaped = [p.reshape(columns, rows) for p, rows in zip(pieces, self._owned, strict=True)]
        return np.concatenate(shaped, axis=1).T

    def fetch(self, block: Array, columns: Sequence[int], dtype: np.dtype) -> list[Array]:
        """The reverse of ``send``: this rank's rows of each group's block, as ``dtype``."""
        if self.groups == 1:
            return [block]
        owned = self._owned[self.index]
        parts = np.split(block.astype(dtype, copy=False), np.cumsum(self._owned)[:-1])
        pieces = self._exchange(parts, owned * np.array(columns))
        return [p.reshape(count, owned).T for p, count in zip(pieces, columns, strict=True)]

    def destroy(self) -> None:
        self.group.Free()
        self._across.Free()
