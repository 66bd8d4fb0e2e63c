"""The projections of the identity on Y_m, Y_m^+ and Y_m^κ̄, as rules for the weights."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_number
from fxprecond.inverse.factor_bounds import bounds_of_factor
from fxprecond.inverse.span import Span
from fxprecond.model.weights import FittedWeights, Weights, nonnegative_solution

#: Makes the weights for a span as it stands. It may be collective; the weights are not.
type Rule = Callable[[Span], Weights]

#: Combinations of the factors that are smaller than this, relatively, are their round-off.
DEPENDENT = 1e-10


def projection(*, nonnegative: bool = False, max_condition: float | None = None) -> Rule:
    """The rule that minimises ``‖I − P A‖`` over Y_m, Y_m^+ or Y_m^κ̄."""
    if nonnegative not in (True, False):
        raise Error(f"nonnegative must be True or False; it is {nonnegative!r}.")
    if max_condition is None:
        return _nonnegative if nonnegative else _free
    if nonnegative:
        raise Error(
            "Give nonnegative=True or max_condition, not both: non-negative weights already "
            "meet every max_condition that can be met."
        )
    return _Bounded(check_number("max_condition", max_condition, 1, np.inf))


def _free(span: Span) -> Weights:
    return FreeWeights(span.fit)


def _nonnegative(span: Span) -> Weights:
    return replace(span.fit, nonnegative=True)


@dataclass(frozen=True, eq=False)
class FreeWeights:
    """The minimiser over Y_m, to full precision: no normal equations."""

    fit: FittedWeights

    def __call__(self, values: Array, theta: Array) -> Array:
        return least_squares(self.fit.compressed(theta))


def unit_columns(systems: Array) -> tuple[Array, Array]:
    """The matrices B of a stack ``[B | c]`` with their columns scaled to 1, and the scales."""
    sizes = np.linalg.norm(systems[..., :-1], axis=1)
    sizes[sizes == 0] = 1
    return systems[..., :-1] / sizes[:, None], sizes


def least_squares(systems: Array) -> Array:
    """``argmin ‖c − B λ‖`` for a stack ``[B | c]``.

    It corrects the best single column, so that dropping dependent factors never does worse.
    """
    (matrices, sizes), targets = unit_columns(systems), systems[..., -1:]
    shares = matrices.conj().mT @ targets
    misses = np.linalg.norm(targets - matrices * shares.mT, axis=1)
    single = shares * (np.arange(sizes.shape[1]) == misses.argmin(axis=1)[:, None])[..., None]
    rest = targets - matrices @ single
    return (single + np.linalg.pinv(matrices, rtol=DEPENDENT) @ rest)[..., 0] / sizes


@dataclass(frozen=True, eq=False)
class Interpolating:
    """``weights``, except that at its own point an exact P_i stands alone.

    A sketch that is blind to the difference between two factors could otherwise take either.
    """

    weights: Weights
    fit: FittedWeights
    nodes: Array

    def __call__(self, values: Array, theta: Array) -> Array:
        weights = self.weights(values, theta)
        matches = (values[:, None] == self.nodes).all(axis=2)
        rows = np.flatnonzero(matches.any(axis=1))
        alone = np.eye(len(self.nodes))[matches[rows].argmax(axis=1)]
        misses = np.linalg.norm(self.fit.residuals(theta[rows], alone), axis=1)
        exact = misses <= DEPENDENT * np.linalg.norm(self.fit.triangle[:, -1])
        weights[rows[exact]] = alone[exact]
        return weights


@dataclass(frozen=True, eq=False)
class ConeWeights:
    """The minimiser over the non-negative combinations of the columns of ``rays``."""

    fit: FittedWeights
    rays: Array  # (factors, rays)

    def __call__(self, values: Array, theta: Array) -> Array:
        amounts = [
            nonnegative_solution(np.hstack([system[:, :-1] @ self.rays, system[:, -1:]]))
            for system in self.fit.compressed(theta)
        ]
        return np.reshape(amounts, (len(theta), self.rays.shape[1])) @ self.rays.T


@dataclass(frozen=True, eq=False)
class _Bounded:
    """Y_m^κ̄ is the cone ``Σ λ⁺_i (κ̄ γ⁻_i − C_i) ≥ Σ λ⁻_j (κ̄ γ⁺_j + C_j)``.

    Its edges are known: each P_i, and each P_i less as much of one P_j as it can afford. Over
    those the quadratic program is an NNLS problem, whereas over λ⁺ and λ⁻ its Hessian is singular.
    """

    limit: float
    known: list[tuple[float, float, float]] = field(default_factory=list)

    def __call__(self, span: Span) -> Weights:
        self.known.extend(bounds_of_factor(span, i) for i in range(len(self.known), len(span)))
        lowest, highest, norms = np.array(self.known).T
        self._check(span, lowest, norms)
        affordable = (self.limit * lowest - norms)[:, None] / (self.limit * highest + norms)
        identity = np.eye(len(span))
        mixed = identity[:, :, None] - identity[:, None, :] * affordable
        return ConeWeights(span.fit, np.hstack([identity, mixed[:, identity == 0]]))

    def _check(self, span: Span, lowest: Array, norms: Array) -> None:
        describe = span.problem.parameters.describe
        if lowest.min() <= 0:
            raise Error(
                "max_condition needs a positive definite operator, and at "
                f"{describe(span.values[lowest.argmin()])} it is not. Leave max_condition out."
            )
        ratios = norms / lowest
        if self.limit < ratios.max():
            raise Error(
                f"max_condition={self.limit:g} shuts out the inverse at "
                f"{describe(span.values[ratios.argmax()])}. The smallest that works for these "
                f"{len(span)} point(s) is {ratios.max() * (1 + 1e-5):.6g}."
            )
