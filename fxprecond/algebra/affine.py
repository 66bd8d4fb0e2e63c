"""Matrices and vectors of the form Σ_k θ_k(ξ) term_k."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.nullspace import NullSpace
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients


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

    Attributes:
        nullspace: What every ``A(ξ)`` maps to zero, if it is singular.
        near_nullspace: For multigrid, a block of vectors of little energy, such as rigid motions.
        nodes: For multigrid, ``(owned rows, 2)``: each unknown's local node, and its component.
        block_size: The components that a node has when none is constrained.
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
    def _merged(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csc_array]:
        """The owned rows' common pattern, and the map from θ to the entries in that pattern."""
        owned, size = self.terms[0].getLocalSize()[0], self.terms[0].size[1]
        start = self.terms[0].getOwnershipRange()[0]
        pieces = [blocks.owned_rows(term).tocoo() for term in self.terms]
        keys = [piece.row.astype(np.int64) * size + piece.col for piece in pieces]
        # Incomplete factorizations and multigrid want every diagonal entry to be stored.
        diagonal = np.arange(owned, dtype=np.int64) * (size + 1) + start
        unique, places = np.unique(np.concatenate([*keys, diagonal]), return_inverse=True)
        ends = np.cumsum([0, *map(len, keys)])
        entries = np.concatenate([piece.data for piece in pieces])
        pointers = np.searchsorted(unique, np.arange(owned + 1, dtype=np.int64) * size)
        pattern = (np.ones(len(unique), bool), (unique % size).astype(PETSc.IntType), pointers)
        return (
            scipy.sparse.csr_array(pattern, shape=(owned, size)),
            scipy.sparse.csc_array((entries, places[: ends[-1]], ends), (len(unique), len(keys))),
        )

    @property
    def pattern(self) -> scipy.sparse.csr_array:
        """The owned rows of the sparsity pattern that holds every ``A(ξ)``."""
        return self._merged[0]

    def entries(self, value: Array) -> Array:
        """The entries of ``A(ξ)`` at one point ``(parameters,)``, in the order of ``pattern``."""
        return self._merged[1] @ self.coefficients(value[None])[0]

    def at(self, value: Array) -> PETSc.Mat:
        """A new matrix ``A(ξ)`` at one point ``(parameters,)``. Collective."""
        csr = (self.entries(value), self.pattern.indices, self.pattern.indptr)
        return blocks.from_owned_rows(self.comm, scipy.sparse.csr_array(csr, self.pattern.shape))

    def apply(self, values: Array, block: Array) -> Array:
        """Column j of the result is ``A(values[j]) @ block[:, j]``. Collective."""
        thetas = self.coefficients(values)
        result = blocks.zeros(*block.shape, thetas, block)
        for theta, term in zip(thetas.T, self.terms, strict=True):
            result += theta * blocks.multiply(term, block)
        return result
