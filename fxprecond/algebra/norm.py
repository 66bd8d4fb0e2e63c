"""What the norm ‖v‖² = vᴴ R v needs beyond products with R: random probes, and solves."""

from contextlib import ExitStack
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.deflation import Deflated, NotDefiniteError, RitzValues
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.petsc_settings import is_direct
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.square_roots import rational_root
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters

#: The most steps of conjugate gradients, and the highest degree, where factors are cheap. The
#: steps find a smooth negative mode on a mesh of several hundred cells to a side.
_BESIDE_CHEAP_FACTORS = (600, 40)
#: The same where factors are dear: enough for several hundred cells to a side in 3D.
_BESIDE_DEAR_FACTORS = (4000, 500)
#: The most low modes that are set aside: the rigid motions of two bodies. Without them, the
#: probes of a tiny free solid cost 13 full solves in place of one.
_MOST_MODES = 12


def not_a_norm(cause: object) -> Error:
    return Error(
        f"The product is not positive definite, so it is no norm: {cause}. Give product= a "
        "symmetric form with a mass term, or leave it out for the default."
    )


class Norm:
    """A checked Hermitian positive definite matrix R. Every method is collective.

    With D its diagonal, all work is on ``S = D^(-1/2) R D^(-1/2)``, which is blind to the units
    of the unknowns and, in 3D, nearly so to the grading of the mesh.

    Args:
        product: The matrix R.
        numbering: The partition-independent numbers of the owned rows.
        like: The operator's pool, whose budget and kind of solver serve for R too.
    """

    def __init__(self, product: PETSc.Mat, numbering: Array, like: FactorPool) -> None:
        self._comm = comm = like.comm
        self._like = like
        self._numbering = numbering
        self._pool: FactorPool | None = None
        self._held = ExitStack()
        rows = blocks.owned_rows(product)
        diagonal = rows.diagonal(product.getOwnershipRange()[0]) if len(numbering) else np.empty(0)
        if comm.allreduce(bool((diagonal.real <= 0).any()), op=MPI.LOR):
            raise not_a_norm("its diagonal is not positive")
        #: D^(1/2), as a column.
        self.scale = np.sqrt(diagonal.real)[:, None]
        rows.eliminate_zeros()
        self._is_diagonal = comm.allreduce(rows.nnz) == product.size[0]
        # An eigenvalue of S is at most the number of entries in a row.
        self._top = comm.allreduce(np.diff(rows.indptr).max(initial=1), op=MPI.MAX)
        self._most_steps, self._most_degree = (
            _BESIDE_DEAR_FACTORS if like.worth_iterating else _BESIDE_CHEAP_FACTORS
        )
        with ExitStack() as stack:
            self._scaled = blocks.from_owned_rows(comm, rows)
            stack.callback(self._scaled.destroy)
            weights = blocks.as_vector(comm, 1 / self.scale[:, 0])
            self._scaled.diagonalScale(weights, weights)
            weights.destroy()
            self._check_hermitian()
            self._deflated = Deflated(self._scaled)
            self._survey = self._surveyed()
            self._held = stack.pop_all()

    def _random(self, seed: int = 0) -> Array:
        return random_uniform(self._numbering, 1, seed, Stream.START)

    def _check_hermitian(self) -> None:
        image = blocks.multiply(self._scaled, self._random())
        skew = image - blocks.multiply(self._scaled, self._random(), adjoint=True)
        sizes = blocks.column_norms(self._comm, np.hstack([skew, image]))
        if sizes[0] > 1e-6 * sizes[1]:
            raise not_a_norm("it is not symmetric")

    def _surveyed(self, last: RitzValues | None = None) -> RitzValues | None:
        """The spectrum, after the lowest mode of the ``last`` survey is set aside."""
        try:
            if last is not None:
                self._deflated.set_aside(last.solution)
            return self._deflated.survey(self._random(self._deflated.modes), self._most_steps)
        except NotDefiniteError as cause:
            raise not_a_norm(cause) from None

    def probes(self, white: Array) -> Array:
        """``Z = B white`` with ``B Bᴴ ≈ R``. If ``E[white whiteᴴ] = I``, then ``‖Zᴴ v‖ ≈ ‖v‖_X``.

        ``‖Bᴴ v‖`` is within 3% of ``‖v‖_X`` for every v, however smooth. B is a polynomial in S,
        unless its degree would be so high that solves with S are cheaper. For `bracket`, those
        would cost 6 to 20 times as much.
        """
        if self._is_diagonal:
            return self.scale * white
        # Conjugate gradients pass quickly over a few outlying eigenvalues, and polynomials do not.
        while (
            (survey := self._survey)
            and survey.degree > max(len(survey.eigenvalues) / 2, _BESIDE_CHEAP_FACTORS[1])
            and self._deflated.modes < _MOST_MODES
        ):
            self._survey = self._surveyed(survey)
        if survey and survey.degree <= self._most_degree:
            return self.scale * self._deflated.root(white, *survey.interval)
        known = survey.interval if survey and not self._deflated.modes else None
        return self.scale * self._rational_root(white, *(known or (self._bottom() / 2, self._top)))

    def _rational_root(self, white: Array, low: float, high: float) -> Array:
        """``√S white``, at the cost of one shifted solver for every two decades of the spectrum."""
        shifts, weights = rational_root(low, high)
        pool = self._shifted()
        pool.release()
        total = weights[1] * white
        for start in range(0, len(shifts), pool.groups):
            some = shifts[start : start + pool.groups, None]
            pool.solve(some, keep=len(some))
            solved = dict(pool.apply(pool.factors, [white] * len(some), converged=True))
            total = total + sum(weights[2 + start + j] * solved[j] for j in sorted(solved))
            pool.release()
        return weights[0] * white + blocks.multiply(self._scaled, total)

    def _bottom(self) -> float:
        """The smallest eigenvalue of S, roughly, by inverse iteration."""
        vector = self._random()
        for _ in range(4):
            vector = self._solve_scaled(vector)
            vector = vector / blocks.column_norms(self._comm, vector)
        image = blocks.multiply(self._scaled, vector)
        bottom = blocks.column_inner(self._comm, vector, image).real[0]
        if not bottom > 0:
            raise not_a_norm("it has negative eigenvalues")
        return bottom

    def solve(self, block: Array) -> Array:
        """``R⁻¹ block``: the Riesz representatives of these functionals. R is factorized once."""
        scaled = block / self.scale
        return (scaled if self._is_diagonal else self._solve_scaled(scaled)) / self.scale

    def _solve_scaled(self, block: Array) -> Array:
        pool = self._shifted()
        if not pool.factors:
            try:
                pool.solve(np.zeros((1, 1)), self._random(), keep=1)
            except SingularError:
                raise not_a_norm("it is singular") from None
        [(_, solution)] = pool.apply(pool.factors, [block], converged=True)
        return solution

    def _shifted(self) -> FactorPool:
        """The family S + shift · I."""
        if self._pool is None:
            like, (start, end) = self._like, self._scaled.getOwnershipRange()
            rows = scipy.sparse.eye_array(end - start, self._scaled.size[1], k=start, format="csr")
            identity = blocks.from_owned_rows(self._comm, rows)
            self._held.callback(identity.destroy)
            shift = Coefficients(["1", "shift"], Parameters([Parameter("shift", 0, 1)]))
            self._pool = FactorPool(
                AffineMatrix(shift, (self._scaled, identity)),
                memory=like.budget,
                ranks_per_factor=like.ranks_per_factor,
                petsc_options=None if is_direct(like.options) else {"pc_type": "gamg"},
                lean=True,
            )
            self._held.callback(self._pool.destroy)
        return self._pool

    def destroy(self) -> None:
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
