"""Groups of ranks, and the moves of blocks between all ranks and one group."""

from collections.abc import Sequence
from typing import cast

from mpi4py import MPI

import numpy as np
import scipy.sparse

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
        self._ends = np.cumsum(self._across.allgather(owned))[:-1]

    def stack(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """This member's rows of a sparse matrix, in every group."""
        if self.groups == 1:
            return rows
        return scipy.sparse.vstack(self._across.allgather(rows), format="csr")

    def spread(self, block: Array) -> Array:
        """Likewise for a block."""
        return self.send([block] * self.groups)

    def send(self, given: Sequence[Array]) -> Array:
        """Give group g the block, or the matrix's entries, ``given[g]``. Returns this group's."""
        return given[0] if self.groups == 1 else np.concatenate(self._across.alltoall(given))

    def fetch(self, block: Array) -> list[Array]:
        """The reverse of ``send``: this rank's rows of each group's block."""
        return [block] if self.groups == 1 else self._across.alltoall(np.split(block, self._ends))

    def destroy(self) -> None:
        self.group.Free()
        self._across.Free()
