"""Products of distributed blocks with each other and with PETSc matrices. All are collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from petsc4py import PETSc

from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array

#: Maps a block to its image.
type Action = Callable[[Array], Array]

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"
#: From this many rows on each rank, one column too goes through PETSc's product with a block,
#: which on long rows is twice as quick as its product with a vector.
_LONE_ROWS = 5000
#: Well under 2³¹, since counts are 32-bit, and MUMPS gathers a whole block on one rank.
MOST_ENTRIES = 2**26


def total(comm: MPI.Intracomm, local: Array) -> Array:
    """The sum of an array over the ranks."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def gather(comm: MPI.Intracomm, owned: Array) -> Array:
    """A whole vector on rank 0, and an empty one elsewhere."""
    return np.concatenate(comm.gather(owned) or [owned[:0]])


def inner(comm: MPI.Intracomm, left: Array, right: Array) -> Array:
    """``leftᴴ right``."""
    return total(comm, left.conj().T @ right)


def column_inner(comm: MPI.Intracomm, left: Array, right: Array) -> Array:
    """The diagonal of ``leftᴴ right``."""
    return total(comm, np.einsum("ij,ij->j", left.conj(), right))


def column_norms(comm: MPI.Intracomm, block: Array) -> Array:
    """The Euclidean norm of each column."""
    return np.sqrt(column_inner(comm, block, block).real)


def geometric_mean(comm: MPI.Intracomm, sizes: Array) -> float:
    """Of those that are not zero, if there are any."""
    logarithms = np.log(sizes[sizes > 0])
    whole, count = total(comm, np.array([logarithms.sum(), len(logarithms)]))
    return float(np.exp(whole / count)) if count else 0.0


def zeros(rows: int, columns: int, *like: Array | DTypeLike) -> Array:
    """A block in PETSc's column-major order, of its scalars, or complex if any ``like`` is."""
    return np.zeros((rows, columns), np.result_type(SCALAR, *like), order="F")


def is_foreign(array: Array) -> bool:
    """Whether an array is complex although PETSc's scalars are real."""
    return not IS_COMPLEX and array.dtype.kind == "c"


def by_parts(action: Action, block: Array) -> Array:
    """A linear ``action`` on blocks of PETSc's scalars, extended to complex blocks."""
    if not is_foreign(block):
        return action(block)
    count = block.shape[1]
    parts = zeros(len(block), 2 * count)
    parts[:, :count], parts[:, count:] = block.real, block.imag
    parts = action(parts)
    result = zeros(len(parts), count, block)
    result.real, result.imag = parts[:, :count], parts[:, count:]
    return result


def column_ranges(columns: int, width: int) -> list[slice]:
    """Consecutive ranges of at most ``width`` columns."""
    return [slice(start, start + width) for start in range(0, columns, width)]


def widest(rows: int) -> int:
    """The most columns of ``rows`` global rows to hand to PETSc, MUMPS or MPI at once."""
    return max(MOST_ENTRIES // max(rows, 1), 1)


@contextmanager
def as_dense(comm: MPI.Intracomm | PETSc.Comm, block: Array, rows: int) -> Iterator[PETSc.Mat]:
    """A dense PETSc matrix of ``rows`` global rows. It shares memory with a block of ``zeros``."""
    block = np.asfortranarray(block, SCALAR)
    size = ((len(block), rows), (PETSc.DECIDE, block.shape[1]))
    dense = PETSc.Mat().createDense(size, array=block.ravel(order="F"), comm=comm)
    try:
        yield dense
    finally:
        dense.destroy()


def multiply(matrix: PETSc.Mat, block: Array, *, adjoint: bool = False) -> Array:
    """``matrix @ block``, or ``matrixᴴ @ block``."""
    if is_foreign(block):
        return by_parts(lambda parts: multiply(matrix, parts, adjoint=adjoint), block)
    given, wanted = (0, 1) if adjoint else (1, 0)
    out = zeros(matrix.getLocalSize()[wanted], block.shape[1])
    if adjoint:
        block = block.conj()
    is_lone = block.shape[1] == 1 and (adjoint or matrix.size[0] < _LONE_ROWS * matrix.comm.size)
    if is_lone or (not adjoint and _has_rank_without_columns(matrix)):
        by_column(matrix.multTranspose if adjoint else matrix.mult, matrix, block, out, adjoint)
    else:
        for some in column_ranges(block.shape[1], widest(max(matrix.size))):
            with (
                as_dense(matrix.comm, block[:, some], matrix.size[given]) as dense,
                as_dense(matrix.comm, out[:, some], matrix.size[wanted]) as result,
            ):
                (matrix.transposeMatMult if adjoint else matrix.matMult)(dense, result)
    return np.conj(out, out=out) if adjoint and IS_COMPLEX else out


def _has_rank_without_columns(matrix: PETSc.Mat) -> bool:
    """Whether a rank owns rows but no columns, which crashes PETSc 3.25's product with a block."""
    rows, columns = matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn()
    return len(rows) > 2 and bool(((np.diff(rows) > 0) & (np.diff(columns) == 0)).any())


def by_column(
    action: Callable[..., None], matrix: PETSc.Mat, block: Array, out: Array, flipped: bool = False
) -> Array:
    """``action(given, wanted)`` on PETSc's vectors, which need less set-up than a dense matrix."""
    given, wanted = matrix.createVecs()[:: -1 if flipped else 1]
    try:
        for column, image in zip(block.T, out.T, strict=True):
            given.array[:] = column
            action(given, wanted)
            image[:] = wanted.array_r
    finally:
        given.destroy()
        wanted.destroy()
    return out


def random_block(matrix: PETSc.Mat, columns: int) -> Array:
    """Always the same one, with the matrix's rows."""
    rows = np.arange(*matrix.getOwnershipRange())
    return random_uniform(rows, columns, 0, Stream.START).astype(SCALAR)


def owned_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows of a sparse matrix, with global column indices."""
    pointers, columns, entries = matrix.getValuesCSR()
    return scipy.sparse.csr_array(
        (entries, columns, pointers), shape=(len(pointers) - 1, matrix.size[1])
    )


def diagonal(matrix: PETSc.Mat) -> Array:
    """This rank's part of a matrix's diagonal."""
    vector = matrix.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries


def diagonal_places(rows: scipy.sparse.csr_array, start: int) -> Array:
    """Where ``rows.data`` has the diagonal, all of it stored, of the rows from ``start`` on."""
    own = np.arange(start, start + rows.shape[0], dtype=rows.indices.dtype)
    return np.flatnonzero(rows.indices == np.repeat(own, np.diff(rows.indptr)))


def csr_arrays(rows: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
    """The row pointers, columns and entries in PETSc's types, copied only if they must be."""
    pointers, columns = (np.asarray(part, PETSc.IntType) for part in (rows.indptr, rows.indices))
    return pointers, columns, rows.data.astype(SCALAR, copy=False)


def from_owned_rows(
    comm: MPI.Intracomm, rows: scipy.sparse.csr_array, owned_columns: int | None = None
) -> PETSc.Mat:
    """The inverse of ``owned_rows``. The matrix is square unless ``owned_columns`` is given."""
    rows.sum_duplicates()
    columns = rows.shape[0] if owned_columns is None else owned_columns
    size = ((rows.shape[0], PETSc.DECIDE), (columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(size, csr=csr_arrays(rows), comm=comm)


def as_vector(comm: MPI.Intracomm, owned: Array) -> PETSc.Vec:
    """A new PETSc vector with these owned entries."""
    vector = PETSc.Vec().create(comm)
    vector.setSizes((len(owned), PETSc.DECIDE))
    vector.setType(PETSc.Vec.Type.STANDARD)
    vector.array[:] = owned
    return vector
