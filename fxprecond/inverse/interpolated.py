"""The interpolated inverse, as its user sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from fxprecond.algebra.collective import check_same, collective, share_out
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.threads import blas_threads
from fxprecond.inverse.preconditioner import Preconditioner, as_linear_operator, as_pc
from fxprecond.inverse.solutions import Solutions, solve_all
from fxprecond.inverse.span import Span
from fxprecond.inverse.sparse import Nonzeros, sparsified
from fxprecond.inverse.weight_rules import Interpolating, Rule
from fxprecond.model.weights import Weights
from fxprecond.problem.full_problem import values_of

#: Points whose small least-squares problems are held at once.
_CHUNK = 128


class InterpolatedInverse:
    """``P(ξ) = Σ_i λ_i(ξ) P_i ≈ A(ξ)⁻¹``. Make one with ``interpolate_inverse``.

    Applying it takes one solve for each non-zero weight. So its methods take ``nonzeros``: a
    number allows no more than that, ``"auto"`` chooses for each point the number that should make
    a Krylov solve cheapest, and None uses every factorization.
    """

    def __init__(self, span: Span, rule: Rule) -> None:
        self.span = span
        self._rule = rule
        self._weights_by_size: dict[int, Weights] = {}

    @property
    def size(self) -> int:
        """The number m of interpolation points."""
        return len(self.span)

    @property
    def parameters(self) -> Parameters:
        """The problem's parameters."""
        return self.span.problem.parameters

    @property
    def points(self) -> dict[str, Array]:
        """The interpolation points, in the order of the weights."""
        return self.parameters.to_points(self.span.values)

    def weights(self, points: Points, *, nonzeros: Nonzeros = None) -> Array:
        """λ, as ``(points, size)``, or ``(size,)`` for plain numbers. Not collective."""
        values, scalar = self.parameters.to_values(points)
        weights = self._in_chunks(self._final_weights(nonzeros), values)
        return weights[0] if scalar else weights

    def residual(self, points: Points, *, nonzeros: Nonzeros = None) -> Array:
        """``‖I − P(ξ) A(ξ)‖_F`` as the sketch estimates it; P = 0 gives √n. Not collective."""
        values, scalar = self.parameters.to_values(points)
        residuals = self.residuals_at(self._final_weights(nonzeros), values)
        return residuals[0] if scalar else residuals

    def pc(
        self, point: Points, *, operator: PETSc.Mat | None = None, nonzeros: Nonzeros = None
    ) -> PETSc.PC:
        """``P(ξ)`` for ``ksp.setPC``, with its transpose. Collective.

        Args:
            point: The point ξ.
            operator: The matrix of the system: on the free unknowns, or as DOLFINx assembles it,
                with its Dirichlet rows. PETSc keeps a KSP's matrix in the PC, so ``setPC``
                replaces it with this one. Default: ``A(ξ)``, with unit Dirichlet rows.
            nonzeros: The most factorizations to use, or ``"auto"``.
        """
        value = self.span.problem.value_of(point)
        return as_pc(self._preconditioner(value, nonzeros), value[0], operator)

    def linear_operator(
        self, point: Points, *, operator: Any = None, nonzeros: Nonzeros = None
    ) -> LinearOperator:
        """``P(ξ)`` for SciPy's solvers, with its adjoint. Collective, and so are its products.

        It acts on whole vectors in PETSc's global order, and leaves Dirichlet entries as they are.
        Give the SciPy matrix as ``operator`` if it has no Dirichlet rows, or not unit ones.
        """
        value = self.span.problem.value_of(point)
        return as_linear_operator(self._preconditioner(value, nonzeros), value[0], operator)

    def solve(
        self,
        points: Points,
        *,
        rtol: float = 1e-8,
        nonzeros: Nonzeros = "auto",
        max_iterations: int = 300,
    ) -> Solutions:
        """Full solutions with ``‖b − A x‖₂ ≤ rtol ‖b‖₂``, checked on true residuals. Collective.

        GMRES advances a batch of points together, so each factorization solves for a block, and
        starts from a projection on the earlier batches' solutions. A point where it stalls, or
        takes ``max_iterations``, gets a factorization of its own.

        Warns:
            AccuracyWarning: If a point misses ``rtol`` even so.
        """
        problem = self.span.problem
        values = values_of(problem, points)
        with collective(problem.comm):
            rtol = check_number("rtol", rtol, 1e-16, 1)
            steps = check_count("max_iterations", max_iterations)
            problem.rhs.coefficients(values)
        check_same(problem.comm, "options", [rtol, steps])
        _, scalar = self.parameters.to_values(points)
        with blas_threads():
            weights = self.agreed_weights(values, nonzeros)
            return solve_all(self.span, values, weights, rtol, steps, scalar)

    def destroy(self) -> None:
        """Free the factorizations. ``weights`` and ``residual`` go on working. Collective."""
        if self.span.pool.factors:
            self.span.pool.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        span = self.span
        held = len(span.pool.factors) * span.pool.factor_bytes
        return (
            f"InterpolatedInverse: {self.size} point(s), {span.problem.size:,} unknowns, "
            f"{f'{held / 1e6:,.1f} MB of factors' if held else 'destroyed'}\n"
            f"  parameters: {self.parameters}\n"
            f"  norm: {span.sketch}"
        )

    # The rest serves the library's own layers.

    def current_weights(self) -> Weights:
        """The weights for the span as it stands. Collective if the span has grown."""
        if self.size not in self._weights_by_size:
            self._weights_by_size = {self.size: self._rule(self.span)}
        return self._weights_by_size[self.size]

    def agreed_weights(self, values: Array, nonzeros: Nonzeros) -> Array:
        """λ at these points, the same to the last bit on every rank. Collective."""
        self.span.check_alive()
        comm = self.span.problem.comm
        check_same(comm, "nonzeros", str(nonzeros))
        return share_out(comm, partial(self._in_chunks, self._final_weights(nonzeros)), values)

    def residuals_at(self, weights: Weights, values: Array) -> Array:
        """The (semi-)norm of ``I − P A`` with any weights. Not collective."""

        def norms(some: Array, theta: Array) -> Array:
            return np.linalg.norm(self.span.fit.residuals(theta, weights(some, theta)), axis=1)

        return self._in_chunks(norms, values)

    def _final_weights(self, nonzeros: Nonzeros) -> Weights:
        weights = sparsified(self.span, self.current_weights(), nonzeros)
        return Interpolating(weights, self.span.fit, self.span.values)

    def _preconditioner(self, value: Array, nonzeros: Nonzeros) -> Preconditioner:
        [weights] = self.agreed_weights(value, nonzeros)
        if not weights.any():
            raise Error(
                f"Every weight is zero at {self.parameters.describe(value[0])}: no allowed "
                "combination of the inverses helps there. Add an interpolation point near it."
            )
        return Preconditioner(self.span, weights)

    def _in_chunks(self, function: Callable[[Array, Array], Array], values: Array) -> Array:
        chunks = np.split(values, range(_CHUNK, len(values), _CHUNK))
        theta = self.span.problem.operator.coefficients
        return np.concatenate([function(chunk, theta(chunk)) for chunk in chunks])


def checked_inverse(inverse: object) -> InterpolatedInverse:
    """Refuse anything but an interpolated inverse."""
    if not isinstance(inverse, InterpolatedInverse):
        raise Error(f"Expected the result of fx.interpolate_inverse; got {type(inverse).__name__}.")
    return inverse
