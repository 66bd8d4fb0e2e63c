"""The paper's ``M(ξ) λ = S(ξ)``, and its short affine decomposition."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.inverse.interpolated import InterpolatedInverse, checked_inverse
from fxprecond.inverse.span import Span
from fxprecond.model.weights import pairs
from fxprecond.paper.magic_points import Empirical
from fxprecond.problem.full_problem import chosen_points


def normal_equations(inverse: InterpolatedInverse, point: Points) -> tuple[Array, Array]:
    """``M_ij = ⟨P_i A, P_j A⟩`` and ``S_i = ⟨P_i A, I⟩`` in the inverse's (semi-)norm. Collective.

    This is the paper's Algorithm 1: it assembles ``A(ξ)``, and takes K solves with each P_i.
    """
    span = checked_inverse(inverse).span
    return _at(span, span.problem.value_of(point)[0])


def _at(span: Span, value: Array) -> tuple[Array, Array]:
    matrix = span.problem.operator.at(value)
    try:
        with blas_threads():
            return span.normal_equations(matrix)
    finally:
        matrix.destroy()


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """``g(ξ) = Σ_k Ψ_k(ξ) g(ξ*_k)``. Call it with points for their g. Its length counts the terms.

    Attributes:
        points: The ξ*_k.
        terms: The g(ξ*_k), along the first axis.
    """

    points: dict[str, Array]
    terms: Array
    _theta: Coefficients
    _psi: Callable[[Array], Array]

    def __len__(self) -> int:
        return len(self.terms)

    def __call__(self, points: Points) -> Array:
        values, scalar = self._theta.parameters.to_values(points)
        result = np.tensordot(self._psi(self._theta(values)), self.terms, 1)
        return result[0] if scalar else result

    def __repr__(self) -> str:
        return f"Decomposition: {len(self)} term(s) of shape {self.terms.shape[1:]}"


def decompose_normal_equations(
    inverse: InterpolatedInverse, *, training: int | Points = 2000, seed: int = 0
) -> tuple[Decomposition, Decomposition]:
    """M and S as interpolants of their values at a few points. Collective.

    The paper's Algorithm 2 chooses those from ``training``, looking only at the operator's
    coefficients, and drops the products of coefficients that depend on the others.
    """
    span = checked_inverse(inverse).span
    problem = span.problem
    theta = problem.operator.coefficients
    candidates = chosen_points(problem, "training", training, seed, Stream.TRAINING)

    def decompose(part: int, functions: Callable[[Array], Array]) -> Decomposition:
        rule = Empirical.of(candidates, functions(theta(candidates)))
        terms = np.array([_at(span, value)[part] for value in rule.values])
        points = problem.parameters.to_points(rule.values)
        return Decomposition(points, terms, theta, lambda table: rule(functions(table)))

    return decompose(0, lambda table: pairs(table.conj(), table)), decompose(1, np.conj)
