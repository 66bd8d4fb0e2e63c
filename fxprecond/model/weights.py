"""The weights λ(ξ) of ``P(ξ) = Σ_i λ_i(ξ) P_i``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.stacks import solve_stack

#: Added to the unit diagonal of the normal equations, so that dependent factors do no harm.
RIDGE = 1e-12


class Weights(Protocol):
    def __call__(self, values: Array, theta: Array) -> Array:
        """λ ``(points, factors)``, given the points and the operator's coefficients there."""


def pairs(left: Array, right: Array) -> Array:
    """All products ``left[:, i] * right[:, k]``, as ``(points, i * k)``."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True, eq=False)
class GivenWeights:
    """Weights in closed form, for the projections whose ``P_i`` are not inverses of A."""

    coefficients: Coefficients

    def __call__(self, values: Array, theta: Array) -> Array:
        return self.coefficients(values)


@dataclass(frozen=True, eq=False)
class FittedWeights:
    """``λ = argmin ‖t − Σ_ik λ_i θ_k T_ik‖``, where t sketches I and ``T_ik`` sketches ``P_i A_k``.

    Only the triangular QR factor of ``[T_11, T_12, ..., t]`` is kept. It gives residuals to full
    precision, where a Gram matrix would stall at 1e-8.
    """

    triangle: Array  # (rows, factors * terms + 1)
    factors: int
    nonnegative: bool = False

    @classmethod
    def of(cls, terms: Array, target: Array, *, nonnegative: bool = False) -> Self:
        """From the sketches ``terms[i, k]`` and ``target``, all of one shape."""
        columns = np.vstack([terms.reshape(-1, target.size), target.ravel()])
        return cls(np.linalg.qr(columns.T, mode="r"), len(terms), nonnegative)

    @cached_property
    def term_columns(self) -> Array:
        """``(terms, factors, rows)``."""
        by_factor = self.triangle[:, :-1].T.reshape(self.factors, -1, len(self.triangle))
        return np.ascontiguousarray(by_factor.transpose(1, 0, 2))

    @cached_property
    def normal_terms(self) -> tuple[Array, Array]:
        """The affine terms of the paper's M, ``(terms², factors²)``, and S."""
        gram = np.tensordot(self.term_columns.conj(), self.term_columns, (2, 2)).transpose(
            0, 2, 1, 3
        )
        return gram.reshape(-1, self.factors**2), self.term_columns.conj() @ self.triangle[:, -1]

    def normal_equations(self, theta: Array) -> tuple[Array, Array]:
        """``M(ξ)`` as ``(points, factors, factors)`` and ``S(ξ)`` as ``(points, factors)``."""
        gram, moments = self.normal_terms
        matrices = pairs(theta.conj(), theta) @ gram
        return matrices.reshape(-1, self.factors, self.factors), theta.conj() @ moments

    def compressed(self, theta: Array) -> Array:
        """Triangles ``[B | c]``, ``(points, rows, factors + 1)``, with residual ``‖c − B λ‖``."""
        columns = np.tensordot(theta, self.term_columns, 1)
        target = np.broadcast_to(self.triangle[:, -1], (len(theta), 1, len(self.triangle)))
        return np.linalg.qr(np.concatenate([columns, target], axis=1).transpose(0, 2, 1), mode="r")

    def residuals(self, theta: Array, weights: Array) -> Array:
        """Vectors ``(points, rows)`` whose norms are those of the sketches of ``I − P A``."""
        return self.triangle[:, -1] - pairs(weights, theta) @ self.triangle[:, :-1].T

    def __call__(self, values: Array, theta: Array) -> Array:
        if self.nonnegative:
            solved = [nonnegative_solution(triangle) for triangle in self.compressed(theta)]
            return np.reshape(solved, (len(theta), self.factors))
        # Several times quicker than a QR factorization at each point. The digits that it loses
        # are in directions that hardly change P.
        matrices, moments = self.normal_equations(theta)
        if self.factors == 1:
            return moments / np.where(matrices[:, 0].real > 0, matrices[:, 0].real, np.inf)
        diagonal = matrices.reshape(len(theta), self.factors**2)[:, :: self.factors + 1]
        scales = np.where(diagonal.real > 0, diagonal.real, np.inf) ** -0.5
        matrices *= scales[:, :, None] * scales[:, None, :]
        diagonal[:] = 1 + RIDGE
        return scales * solve_each(matrices, scales * moments)


def nonnegative_solution(triangle: Array) -> Array:
    """``argmin ‖c − B λ‖`` over real λ ≥ 0, for ``[B | c]``."""
    import scipy.optimize  # slow to import, and few models need it

    if np.iscomplexobj(triangle):
        triangle = np.vstack([triangle.real, triangle.imag])
    sizes = np.linalg.norm(triangle[:, :-1], axis=0)
    sizes[sizes == 0] = 1
    limit = 30 * triangle.shape[1]
    return scipy.optimize.nnls(triangle[:, :-1] / sizes, triangle[:, -1], maxiter=limit)[0] / sizes


def solve_each(matrices: Array, loads: Array) -> Array:
    """``solve_stack`` for one load to each matrix."""
    return solve_stack(matrices, loads[..., None])[..., 0]
