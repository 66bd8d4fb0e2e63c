"""What the norm ‖v‖² = vᴴ R v needs beyond products with R: solves, and random probes."""

import itertools
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import SingularError, is_direct
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters

#: The relative error of the square root: small beside the probes' own spread.
_ROOT_ERROR = 0.03
#: Enough to find a smooth negative mode on a mesh of several hundred cells to a side.
_CURVATURE_STEPS = 600


def not_a_norm(cause: str) -> Error:
    return Error(
        f"The product is not positive definite, so it is no norm: {cause}. Give product= a "
        "symmetric form with a mass term, or leave it out for the default."
    )


class Norm:
    """A checked Hermitian positive definite matrix R, factorized. Every method is collective.

    Args:
        product: The matrix R.
        numbering: The partition-independent numbers of the owned rows.
        like: The operator's pool, whose groups and kind of solver serve for R too.
    """

    def __init__(self, product: PETSc.Mat, numbering: Array, like: FactorPool) -> None:
        self._product = product
        self._comm = comm = like.comm
        rows = blocks.owned_rows(product)
        start = product.getOwnershipRange()[0]
        diagonal = rows.diagonal(start) if rows.shape[0] else np.empty(0)
        if comm.allreduce(bool((diagonal.real <= 0).any()), op=MPI.LOR):
            raise not_a_norm("its diagonal is not positive")
        # With D the diagonal, S = D^(-1/2) R D^(-1/2) has its spectrum in (0, self._top].
        self.scale = np.sqrt(diagonal.real)[:, None]
        self._start = random_uniform(numbering, 1, 0, Stream.START) / self.scale
        self._check_hermitian()
        self._pool: FactorPool | None = None
        if comm.allreduce(rows.count_nonzero()) > product.size[0]:
            weights = scipy.sparse.diags_array(diagonal, offsets=start, shape=rows.shape)
            self._check_curvature()
            self._pool = self._shifted_pool(weights.tocsr(), like)
            # An eigenvalue of S is at most the number of entries in a row.
            self._top = comm.allreduce(np.diff(rows.indptr).max(initial=1), op=MPI.MAX)
            try:
                self._factorize()
            except Error:
                self.destroy()
                raise

    def _check_hermitian(self) -> None:
        image = blocks.multiply(self._product, self._start)
        skew = image - blocks.multiply(self._product, self._start, adjoint=True)
        sizes = blocks.column_norms(self._comm, np.hstack([skew, image]) / self.scale)
        if sizes[0] > 1e-6 * sizes[1]:
            raise not_a_norm("it is not symmetric")

    def _check_curvature(self) -> None:
        """Conjugate gradients meet any negative eigenvalue but a tiny one, which is _bottom's."""
        ksp = PETSc.KSP().create(self._comm)
        load = blocks.as_vector(self._comm, (self._start * self.scale**2)[:, 0])
        ksp.setOperators(self._product)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.pc.setType(PETSc.PC.Type.JACOBI)
        ksp.setTolerances(rtol=1e-8, atol=0, divtol=np.inf, max_it=_CURVATURE_STEPS)
        ksp.solve(load, load)
        reason = ksp.getConvergedReason()
        ksp.destroy()
        load.destroy()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
            raise not_a_norm("it has negative eigenvalues")

    def _shifted_pool(self, diagonal: scipy.sparse.csr_array, like: FactorPool) -> FactorPool:
        """The family R + shift · D."""
        # LU, because with OpenBLAS MUMPS's Cholesky is the slower one, in 3D by several times.
        iterative = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
        options = None if is_direct(like.options) else iterative
        shift = Coefficients(["1", "shift"], Parameters([Parameter("shift", 0, 1)]))
        family = AffineMatrix(shift, (self._product, blocks.from_owned_rows(self._comm, diagonal)))
        return FactorPool(family, ranks_per_factor=like.ranks_per_factor, petsc_options=options)

    def _factorize(self) -> None:
        assert self._pool is not None
        if self._pool.factors:
            return
        try:
            self._pool.solve(np.zeros((1, 1)), self._start * self.scale**2, keep=1)
        except SingularError:
            raise not_a_norm("it is singular") from None

    def solve(self, block: Array) -> Array:
        """``R⁻¹ block``: the Riesz representatives of these functionals."""
        if self._pool is None:
            return block / self.scale**2
        self._factorize()
        [(_, solution)] = self._pool.apply(self._pool.factors, [block], converged=True)
        return solution

    def probes(self, white: Array) -> Array:
        """``Z = D^(1/2) S^(1/2) white``. If ``E[white whiteᴴ] = I``, then ``‖Zᴴ v‖ ≈ ‖v‖_X``.

        MUMPS cannot apply half of a factorization. A rational approximation of the square root
        costs one shifted factorization for every two decades of the spectrum, for any R.
        """
        scaled = self.scale * white
        if self._pool is None:
            return scaled
        shifts, weights = _rational_root(self._bottom() / 2, self._top)
        self._pool.release()
        total = weights[1] * white / self.scale
        for start in range(0, len(shifts), self._pool.groups):
            some = shifts[start : start + self._pool.groups, None]
            self._pool.solve(some, keep=len(some))
            given = [scaled] * len(some)
            solved = dict(self._pool.apply(self._pool.factors, given, converged=True))
            total = total + sum(weights[2 + start + j] * solved[j] for j in sorted(solved))
            self._pool.release()
        return weights[0] * scaled + blocks.multiply(self._product, total)

    def _bottom(self) -> float:
        """The smallest eigenvalue of S, roughly, by inverse iteration."""
        vector = self._start
        for _ in range(4):
            vector = self.solve(vector * self.scale**2)
            vector = vector / blocks.column_norms(self._comm, vector * self.scale)
        image = blocks.multiply(self._product, vector)
        bottom = blocks.column_inner(self._comm, vector, image).real[0]
        if not bottom > 0:
            raise not_a_norm("it has negative eigenvalues")
        return bottom

    def destroy(self) -> None:
        if self._pool is not None:
            self._pool.destroy()
            self._pool.matrix.terms[1].destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _rational_root(low: float, high: float) -> tuple[Array, Array]:
    """The fewest shifts t, and weights w, with √x ≈ w₀ + w₁ x + Σ w_(2+j) x / (x + t_j)."""
    x = np.geomspace(low, high, 400)[:, None]
    for count in itertools.count():
        shifts = np.geomspace(low, high, count + 2)[1:-1]
        table = np.hstack([np.ones_like(x), x, x / (x + shifts)]) / np.sqrt(x)
        sizes = table.max(axis=0)
        weights = scipy.optimize.nnls(table / sizes, np.ones(len(x)))[0] / sizes
        if abs(table @ weights - 1).max() <= _ROOT_ERROR or count > np.log10(high / low):
            return shifts, weights
    raise AssertionError
