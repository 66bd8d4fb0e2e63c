"""Quantities of interest, as functions of the free unknowns."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients


@dataclass(frozen=True, eq=False)
class QuadraticTerm:
    """``Q = [[matrix, right], [leftᴴ, corner]]``, on the unknowns and the lift's g terms."""

    matrix: PETSc.Mat
    right: Array  # (owned rows, g)
    left: Array  # (owned rows, g)
    corner: Array  # (g, g)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``Σ_s ψ_s(ξ) zᴴ Q_s z``, where z is x followed by the lift's coefficients γ(ξ).

    Attributes:
        coefficients: The ψ.
        real: Whether the output that holds this is real, whatever the solution.
    """

    coefficients: Coefficients
    terms: tuple[QuadraticTerm, ...]
    real: bool

    def project(self, basis: Array) -> Array:
        """The Q_s for ``x = basis @ a``, as ``(terms, r + g, r + g)``. Collective."""
        comm, projected = self.terms[0].matrix.comm.tompi4py(), []
        for term in self.terms:
            inside = blocks.inner(comm, basis, blocks.multiply(term.matrix, basis))
            right = blocks.inner(comm, basis, term.right)
            left = blocks.inner(comm, term.left, basis)
            projected.append(np.block([[inside, right], [left, term.corner]]))
        return np.array(projected)

    def magnitudes(self, basis: Array) -> Array:
        """About ``|z_j|ᵀ |Q_s| |z_j|`` for the same r + g vectors. Collective."""
        comm, squares, table = self.terms[0].matrix.comm.tompi4py(), abs(basis) ** 2, []
        for term in self.terms:
            inside = blocks.total(comm, abs(blocks.owned_rows(term.matrix)).sum(axis=1) @ squares)
            table.append(np.append(inside, abs(term.corner.diagonal())))
        return np.array(table)

    def at(self, block: Array, values: Array, gamma: Array) -> Array:
        """The value for each column at its point, with γ as ``(points, g)``. Collective."""
        comm, table = self.terms[0].matrix.comm.tompi4py(), []
        for term in self.terms:
            images = blocks.multiply(term.matrix, block) + term.right @ gamma.T
            lower = blocks.inner(comm, term.left, block) + term.corner @ gamma.T
            table.append(blocks.column_inner(comm, block, images) + (gamma.T.conj() * lower).sum(0))
        return (self.coefficients(values).T * table).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Output:
    """``y(ξ) = Σ_t φ_t(ξ) (c_tᵀ x + d_t)``, plus any quadratic part.

    Attributes:
        constants: The d, from boundary values and from the output's own constant part.
        interpolation_error: A bound, good at 95% of points or more, on the change in y that comes
            from interpolating coefficients that are not affine, divided by ``‖u‖_X``.
    """

    coefficients: Coefficients
    vectors: Array  # (owned rows, terms)
    constants: Array  # (terms,)
    interpolation_error: float = 0.0
    quadratic: Quadratic | None = None

    def at(self, comm: MPI.Intracomm, block: Array, values: Array, gamma: Array) -> Array:
        """The value for each column at its point, with γ as ``(points, g)``. Collective."""
        terms = blocks.total(comm, block.T @ self.vectors) + self.constants
        linear = (self.coefficients(values) * terms).sum(axis=1)
        if self.quadratic is None:
            return linear
        whole = linear + self.quadratic.at(block, values, gamma)
        return whole.real if self.quadratic.real else whole
