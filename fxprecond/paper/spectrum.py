"""The extreme singular values of ``P(ξ) A(ξ)``, matrix-free, and the paper's bounds on them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.algebra.eigen import Implicit, singular_value
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.inverse.interpolated import InterpolatedInverse, checked_inverse
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.full_problem import values_of


@dataclass(frozen=True, eq=False)
class SingularValues:
    """The paper's α_m and β_m. N points give arrays of N; plain numbers give numbers."""

    smallest: Array
    largest: Array

    @property
    def condition(self) -> Array:
        """κ, in the Euclidean norm."""
        return self.largest / self.smallest


def singular_values(
    inverse: InterpolatedInverse, points: Points, *, tol: float = 1e-8
) -> SingularValues:
    """The extreme singular values of ``P(ξ) A(ξ)``, by SLEPc's Lanczos method. Collective.

    A point takes some hundreds of products with P, and more as κ grows. ``tol`` is the relative
    residual, which bounds the relative error.
    """
    span = checked_inverse(inverse).span
    values = values_of(span.problem, points)
    with collective(span.problem.comm):
        check_number("tol", tol, 1e-14, 1)
    with blas_threads():
        found = [
            _extremes(span.problem, value, partial(span.apply, weights), tol)
            for value, weights in zip(values, inverse.agreed_weights(values, None), strict=True)
        ]
    _, scalar = inverse.parameters.to_values(points)
    return SingularValues(*(found[0] if scalar else np.reshape(found, (-1, 2)).T))


def _extremes(problem: AffineProblem, value: Array, apply: partial[Array], tol: float) -> Array:
    matrix = problem.operator.at(value)
    product = Implicit(
        problem.comm,
        problem.space.numbering,
        lambda block: apply(blocks.multiply(matrix, block)),
        lambda block: blocks.multiply(matrix, apply(block, adjoint=True), adjoint=True),
    )
    try:
        return np.array([singular_value(product, largest=end, tol=tol) for end in (False, True)])
    finally:
        matrix.destroy()


def residual_bounds(
    smallest: ArrayLike, unknowns: int, *, distortion: float = 0.0
) -> tuple[Array, Array]:
    """Lower and upper bounds on the projection's residual, from the least singular value α of P A.

    ``(1 − ε′)(1 − α)² ≤ ‖(I − P A) V‖_F² ≤ n (1 − (1 − ε′) α²)``. The ``distortion`` ε′ is the
    largest relative error of the squared semi-norm, and 0 for the exact norm. The paper divides
    the lower bound by ``1 − ε′``, which is a misprint.
    """
    alpha, kept = _checked(smallest, unknowns, distortion)
    return np.sqrt(kept) * abs(1 - alpha), np.sqrt(unknowns * np.maximum(1 - kept * alpha**2, 0))


def condition_bound(smallest: ArrayLike, unknowns: int, *, distortion: float = 0.0) -> Array:
    """``κ(P A) ≤ √(n / (1 − ε′) − (n − 1) α²) / α``, with α and ε′ as in ``residual_bounds``.

    It holds for any lower bound on α too, such as ``1 − ‖I − P A‖_F``. It is infinite for α ≤ 0.
    """
    alpha, kept = _checked(smallest, unknowns, distortion)
    with np.errstate(divide="ignore"):
        return np.sqrt(unknowns / kept - (unknowns - 1) * alpha**2) / alpha


def _checked(smallest: ArrayLike, unknowns: int, distortion: float) -> tuple[Array, float]:
    """α, with round-off and negative bounds cut away, and ``1 − ε′``."""
    check_count("unknowns", unknowns)
    kept = 1 - check_number("distortion", distortion, 0, 1)
    alpha = np.asarray(smallest)
    if alpha.dtype.kind not in "fiu" or not (alpha <= (1 + 1e-6) / np.sqrt(kept)).all():
        raise Error(
            f"smallest must hold real numbers up to {1 / np.sqrt(kept):.6g}, as the least singular "
            "value of a projection's P A does. For a sketched projection, give its distortion."
        )
    return np.clip(alpha, 0, 1 / np.sqrt(kept)), kept
