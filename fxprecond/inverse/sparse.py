"""Weights with few non-zeros, so that applying P takes few solves."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.inverse.span import Span
from fxprecond.inverse.weight_rules import DEPENDENT, FreeWeights, least_squares, unit_columns
from fxprecond.model.weights import FittedWeights, Weights, nonnegative_solution

type Nonzeros = int | Literal["auto"] | None

#: A Krylov iteration reads about this many vectors, besides the matrix and the factors.
_VECTORS = 30


def sparsified(span: Span, weights: Weights, nonzeros: Nonzeros) -> Weights:
    """``weights`` with at most ``nonzeros`` non-zeros."""
    if nonzeros is None:
        return weights
    if not isinstance(nonzeros, str):
        return SparseWeights(weights, span.fit, min(check_count("nonzeros", nonzeros), len(span)))
    if nonzeros != "auto":
        raise Error(f"nonzeros must be a whole number, 'auto' or None; it is {nonzeros!r}.")
    # The rest of a Krylov iteration, in solves. Both are costed by the bytes that they read.
    rest = span.matrix_bytes + _VECTORS * span.problem.size * blocks.SCALAR.itemsize
    return SparseWeights(weights, span.fit, len(span), rest / span.pool.factor_bytes)


@dataclass(frozen=True, eq=False)
class SparseWeights:
    """Forward selection: take the factor that lowers ``‖I − P A‖`` most, up to ``most`` times.

    Given an ``overhead``, each point stops at the count s that makes its solve cheapest. An
    iteration costs ``s + overhead`` solves, and gains digits in proportion to ``−log ρ``, where
    ``ρ = ‖I − P A‖ / ‖I‖`` is the root mean square of the singular values of ``I − P A``.

    Where ``dense`` has few enough non-zeros, it stands. If it is constrained, these weights are
    non-negative, which meets every constraint.
    """

    dense: Weights
    fit: FittedWeights
    most: int
    overhead: float | None = None

    def __call__(self, values: Array, theta: Array) -> Array:
        systems = self.fit.compressed(theta)
        is_free = isinstance(self.dense, FreeWeights)
        turns, misfits = _forward_selection(systems, self.most, signed=is_free)
        counts = np.full(len(theta), self.most)
        if self.overhead is not None:
            gains = -np.log(np.clip(misfits, DEPENDENT, 1))
            counts = 1 + np.argmax(gains / (np.arange(1, self.most + 1) + self.overhead), axis=1)
        support = turns < counts[:, None]
        systems[..., :-1] *= support[:, None]
        if is_free:
            return support * least_squares(systems)
        dense = self.dense(values, theta)
        sparse = np.reshape([nonnegative_solution(system) for system in systems], dense.shape)
        return np.where((np.count_nonzero(dense, axis=1) <= counts)[:, None], dense, sparse)


def _forward_selection(systems: Array, most: int, *, signed: bool) -> tuple[Array, Array]:
    """The turn at which each column is taken (``most`` if never), and ρ after each turn."""
    columns, _ = unit_columns(systems)
    rest = systems[..., -1:] / np.linalg.norm(systems[..., -1:], axis=1, keepdims=True)
    points = np.arange(len(systems))
    turns = np.full((len(systems), columns.shape[2]), most)
    misfits = np.empty((len(systems), most))
    for turn in range(most):
        sizes = np.linalg.norm(columns, axis=1, keepdims=True)
        directions = columns / np.where(sizes > DEPENDENT, sizes, np.inf)
        shares = (directions.conj().mT @ rest)[..., 0]
        gains = abs(shares) if signed else shares.real
        best = gains.argmax(axis=1)
        useful = gains[points, best] > DEPENDENT
        turns[points[useful], best[useful]] = turn
        direction = (directions[points, :, best] * useful[:, None])[..., None]
        columns = columns - direction @ (direction.conj().mT @ columns)
        rest = rest - direction @ (direction.conj().mT @ rest)
        misfits[:, turn] = np.linalg.norm(rest[..., 0], axis=1)
    return turns, misfits
