"""Collective operations on matrices that are held as this rank's rows."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array

type Rows = scipy.sparse.csr_array


def first_row(comm: MPI.Intracomm, rows: Rows) -> int:
    return comm.exscan(rows.shape[0]) or 0


def transposed(comm: MPI.Intracomm, rows: Rows) -> Rows:
    matrix = blocks.from_owned_rows(comm, rows)
    flipped = matrix.transpose(PETSc.Mat())
    result = blocks.owned_rows(flipped).real
    matrix.destroy()
    flipped.destroy()
    return result


def applied(comm: MPI.Intracomm, rows: Rows, block: Array) -> Array:
    """The matrix times a distributed vector or block."""
    matrix = blocks.from_owned_rows(comm, rows)
    image = blocks.multiply(matrix, block if block.ndim == 2 else block[:, None]).real
    matrix.destroy()
    return image.reshape(block.shape)


def pivots(comm: MPI.Intracomm, rows: Rows) -> Array:
    """About the size of each unknown's pivot: its diagonal entry, and what elimination adds."""
    own = abs(rows.diagonal(first_row(comm, rows)))
    loops, sizes = scipy.sparse.csr_array(abs(rows.multiply(transposed(comm, rows)))), own
    for _ in range(2):  # a multiplier may constrain only multipliers
        inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        sizes = np.maximum(sizes, applied(comm, loops, inverses))
    sizes = np.where(sizes > 0, sizes, abs(rows).sum(axis=1))
    return np.where(sizes > 0, sizes, 1)
