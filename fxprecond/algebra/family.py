"""What a pool of factors needs to know of the matrices that it factorizes."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra.nullspace import NullSpace
from fxprecond.base.arrays import Array


class MatrixFamily(Protocol):
    """Square sparse matrices with one pattern, such as an affine sum's or a residual's Jacobians.

    A *value* is a 1-D array that names one of them. The pool never looks inside it, so it may be
    a point, or a point and the number of a state. Anything here may be collective.
    """

    @property
    def comm(self) -> MPI.Intracomm: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...  # of the entries, which may be complex if PETSc is real
    @property
    def bytes(self) -> float: ...  # the family's own memory, over all ranks
    @property
    def is_symmetric(self) -> bool: ...
    @property
    def nullspace(self) -> NullSpace | None: ...  # what every matrix maps to zero

    @property
    def pattern(self) -> scipy.sparse.csr_array:
        """The owned rows, with sorted global columns and all of the diagonal."""

    @property
    def typical(self) -> Array:
        """A value whose matrix stands for all when a solver is chosen."""

    def entries(self, value: Array) -> Array:
        """In the order of ``pattern``."""

    def describe(self, value: Array) -> str: ...

    # For multigrid.

    @property
    def near_nullspace(self) -> Array | None: ...  # a block of vectors of little energy
    @property
    def nodes(self) -> Array | None: ...  # (owned rows, 2): an unknown's local node and component
    @property
    def block_size(self) -> int: ...  # the components of a node that has no constraint


def rows_at(family: MatrixFamily, value: Array) -> scipy.sparse.csr_array:
    """The owned rows of one matrix."""
    pattern = family.pattern
    return scipy.sparse.csr_array(
        (family.entries(value), pattern.indices, pattern.indptr), pattern.shape
    )
