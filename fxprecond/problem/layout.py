"""The rows that a rank owns, cut from NumPy, SciPy or PETSc data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.problem.affine_problem import require_complex


@dataclass(frozen=True)
class Layout:
    """The rows that this rank owns, and the means to cut them from the user's data."""

    size: int
    start: int
    stop: int

    @staticmethod
    def of(comm: MPI.Intracomm, matrix: Any) -> "Layout":
        if isinstance(matrix, PETSc.Mat):
            if matrix.comm.size == comm.size:
                return Layout(matrix.size[0], *matrix.getOwnershipRange())
            size = matrix.size[0]
        else:
            size = numeric(matrix, "The operator").shape[0]
        # As PETSc would split the rows, so that the user's own matrices and vectors fit ours.
        each, extra = divmod(size, comm.size)
        return Layout(size, *(each * r + min(r, extra) for r in (comm.rank, comm.rank + 1)))

    def _is_distributed(self, data: Any, subject: str) -> bool:
        if not isinstance(data, PETSc.Mat | PETSc.Vec) or data.comm.size == 1:
            return False
        if data.getOwnershipRange() != (self.start, self.stop):
            raise Error(f"{subject} is not distributed as the operator is. Give it the same rows.")
        return True

    def matrix(self, data: Any, subject: str) -> scipy.sparse.csr_array:
        distributed = self._is_distributed(data, subject)
        rows = numeric(data, subject)
        shape = tuple(data.size) if isinstance(data, PETSc.Mat) else rows.shape
        if shape != (self.size, self.size):
            raise Error(
                f"{subject} has shape {shape}, but must be square with {self.size} rows, as many "
                "as the operator's first term has."
            )
        rows = scipy.sparse.csr_array(rows)
        return (rows if distributed else rows[self.start : self.stop]).astype(blocks.SCALAR)

    def vectors(self, data: Any, subject: str) -> Array:
        """A block from a vector, or from a matrix whose rows or columns are vectors."""
        table = numeric(data, subject)
        if table.ndim == 1:
            table = table.reshape((-1, 1))
        elif table.shape[1] == self.size:
            table = table.T
        if not self._is_distributed(data, subject):
            if table.shape[0] != self.size or table.shape[1] == 0:
                raise Error(
                    f"{subject} has shape {table.shape}, but the operator has {self.size} rows. "
                    "Give a vector of that length."
                )
            if table.shape[1] == self.size > 1000:
                raise Error(f"{subject} is a square matrix. Give a vector, or a few of them.")
            table = (table.tocsr() if scipy.sparse.issparse(table) else table)[
                self.start : self.stop
            ]
        return (table.toarray() if scipy.sparse.issparse(table) else table).astype(blocks.SCALAR)


def pairs_in(given: Any) -> list[tuple[Any, Any]]:
    """(coefficient, data) pairs from such pairs, or from lone data."""
    if isinstance(given, Sequence) and len(given) == 2 and isinstance(given[0], str):
        return [(given[0], given[1])]
    if isinstance(given, Sequence) and all(
        isinstance(item, Sequence) and len(item) == 2 and not np.isscalar(item[1]) for item in given
    ):
        return [(str(coefficient), data) for coefficient, data in given]
    return [("1", given)]


def numeric(data: Any, subject: str) -> Any:
    """A NumPy or SciPy array of one or two axes. PETSc data give their owned rows."""
    if isinstance(data, PETSc.Vec):
        return data.array_r
    if isinstance(data, PETSc.Mat):
        if not data.assembled:
            raise Error(f"{subject} is not assembled. Call its assemble() first.")
        if "sbaij" in data.getType():
            raise Error(f"{subject} stores one triangle only. Call its convert('aij') first.")
        return blocks.owned_rows(data)
    array = data if scipy.sparse.issparse(data) else np.asarray(data)
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2):
        raise Error(
            f"{subject} must be a NumPy, SciPy or PETSc matrix or vector, alone or in a list of "
            f"(coefficient, data) pairs; got {type(data).__name__}."
        )
    if array.dtype.kind == "c" and not blocks.IS_COMPLEX:
        if abs(array.imag).sum() != 0:
            require_complex(subject)
        return array.real
    return array


def nodes_of(rows: Array, block_size: int) -> Array | None:
    """For rows that interleave the components of nodes: the node among these, and the component."""
    if block_size == 1:
        return None
    nodes, components = np.divmod(rows, block_size)
    return np.column_stack([np.unique(nodes, return_inverse=True)[1], components])
