"""Matrices and vectors of the form Σ_k θ_k(ξ) term_k."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.family import rows_at
from fxprecond.algebra.nullspace import NullSpace
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients

#: Up to this many entries on a rank, the terms are kept a second time, for quicker assembly:
#: without that, `blocks` builds a quarter longer.
#: Beyond, the copy would add half to the memory of an operator such as `bracket(48)`'s.
_MOST_COPIED = 10**7


@dataclass(frozen=True, eq=False)
class AffineVector:
    """``b(ξ) = Σ_k θ_k(ξ) b_k``, with the terms as a block ``(owned rows, terms)``."""

    coefficients: Coefficients
    terms: Array

    def at(self, values: Array) -> Array:
        """The block ``(owned rows, points)`` of the vectors at these points."""
        return (self.coefficients(values) @ self.terms.T).T


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """``A(ξ) = Σ_k θ_k(ξ) A_k``, with square AIJ terms that share one distribution of rows.

    It is a ``MatrixFamily``, whose values are points.
    """

    coefficients: Coefficients
    terms: tuple[PETSc.Mat, ...]
    nullspace: NullSpace | None = None
    near_nullspace: Array | None = None
    nodes: Array | None = None
    block_size: int = 1

    @property
    def comm(self) -> MPI.Intracomm:
        return self.terms[0].comm.tompi4py()

    @cached_property
    def typical(self) -> Array:
        return self.coefficients.parameters.draw(1, 0, Stream.START)[0]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(blocks.SCALAR, self.coefficients.unchecked(self.typical[None]))

    def describe(self, value: Array) -> str:
        return self.coefficients.parameters.describe(value)

    @cached_property
    def _merged(self) -> tuple[scipy.sparse.csr_array, Array, Array]:
        """The owned rows' common pattern, the places of the terms' entries, and their ends."""
        owned, size = self.terms[0].getLocalSize()[0], self.terms[0].size[1]
        start = self.terms[0].getOwnershipRange()[0]
        # Incomplete factorizations and multigrid want every diagonal entry to be stored.
        pattern = scipy.sparse.eye_array(owned, size, k=start, dtype=bool, format="csr")
        counts = [int(term.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]) for term in self.terms]
        # One term at a time, and by merges of sorted rows, so that no copy of them all is made.
        for term in self.terms:
            pattern = pattern + _marks(blocks.owned_rows(term))
        index = np.int32 if max(sum(counts), pattern.nnz) < 2**31 - 1 else np.int64
        numbers = np.arange(1, pattern.nnz + 1, dtype=index)
        numbered = scipy.sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)
        ends = np.cumsum([0, *counts], dtype=index)
        places = np.empty(ends[-1], index)
        for term, first, last in zip(self.terms, ends, ends[1:], strict=False):
            places[first:last] = numbered.multiply(_marks(_sorted_rows(term))).data - 1
        pattern.data = np.ones(pattern.nnz, bool)
        return pattern, places, ends

    @cached_property
    def _table(self) -> scipy.sparse.csc_array | None:
        """The map from θ to the entries in the pattern, unless a copy of the terms is too large."""
        pattern, places, ends = self._merged
        if len(places) > _MOST_COPIED:
            return None
        entries = np.concatenate([_sorted_rows(term).data for term in self.terms])
        return scipy.sparse.csc_array((entries, places, ends), (pattern.nnz, len(self.terms)))

    @property
    def bytes(self) -> float:
        """The memory of the terms and of all that is kept with them, over all ranks. Collective."""
        pattern, places, _ = self._merged
        copies = 1 if self._table is None else 2
        each = copies * blocks.SCALAR.itemsize + 4 + places.itemsize
        return float(self.comm.allreduce(each * len(places) + 5 * pattern.nnz))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether every term equals its transpose, row by row to round-off. Collective."""
        probes = blocks.random_block(self.terms[0], 3)
        for term in self.terms:
            images = blocks.multiply(term, probes)
            misses = abs(images - blocks.multiply(term, probes, adjoint=True).conj())
            same = (misses <= 1e-11 * abs(images).max(axis=1, keepdims=True)).all()
            if not self.comm.allreduce(bool(same), op=MPI.LAND):
                return False
        return True

    @property
    def diagonals(self) -> Array:
        """Those of the terms, as a block."""
        return np.column_stack([blocks.diagonal(term) for term in self.terms])

    @property
    def pattern(self) -> scipy.sparse.csr_array:
        """The owned rows of the sparsity pattern that holds every ``A(ξ)``."""
        return self._merged[0]

    def entries(self, value: Array) -> Array:
        """The entries of ``A(ξ)`` at one point ``(parameters,)``, in the order of ``pattern``."""
        theta = self.coefficients(value[None])[0]
        if (table := self._table) is None:
            pattern, places, ends = self._merged
            entries = np.zeros(pattern.nnz, np.result_type(theta, blocks.SCALAR))
            for weight, term, some in zip(
                theta, self.terms, np.split(places, ends[1:-1]), strict=True
            ):
                np.add.at(entries, some, weight * _sorted_rows(term).data)
            return entries
        if blocks.is_foreign(theta):  # or SciPy would make a complex copy of all the terms
            return table @ theta.real + 1j * (table @ theta.imag)
        return table @ theta

    def at(self, value: Array) -> PETSc.Mat:
        """A new matrix ``A(ξ)`` at one point ``(parameters,)``. Collective."""
        rows = rows_at(self, value)
        if blocks.is_foreign(rows.data):
            raise Error("A complex operator has no matrix in a real PETSc. Use the complex build.")
        return blocks.from_owned_rows(self.comm, rows)

    def apply(self, values: Array, block: Array) -> Array:
        """Column j of the result is ``A(values[j]) @ block[:, j]``. Collective."""
        thetas = self.coefficients(values)
        result = blocks.zeros(*block.shape, thetas, block)
        for theta, term in zip(thetas.T, self.terms, strict=True):
            result += theta * blocks.multiply(term, block)
        return result


def _sorted_rows(term: PETSc.Mat) -> scipy.sparse.csr_array:
    rows = blocks.owned_rows(term)
    rows.sort_indices()
    return rows


def _marks(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """True at every stored entry, zeros too."""
    return scipy.sparse.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape)
