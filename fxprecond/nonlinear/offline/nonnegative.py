"""Few nonnegative weights that fit a target: a greedy choice of columns around Lawson and Hanson's
method, which SciPy runs on the chosen ones alone."""

from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.optimize

from fxprecond.base.arrays import Array

#: Each round takes at most this share of the present columns more, out of this many times as many.
_GROWTH, _SHORTLIST = 0.2, 5
#: A shortlist that is this much longer than twice the columns to take costs more than it saves.
_LONG = 150
#: Rounds in a row that may fail to lower the residual by a percent, and to keep more columns. With
#: no load, as on a soap film, the columns cancel each other, and the first few gain little.
_PATIENCE = 3
#: The span forgets the columns that were dropped, once it is this many times too large.
_IDLE = 1.4
#: Up to this many columns, SciPy is quick enough on all of them.
_FEW = 150


class Contributions(Protocol):
    """A matrix ``(groups × rows, columns)`` that is never formed whole."""

    def transposed(self, vector: Array) -> Array:
        """Its transpose times a vector ``(groups, rows)``."""

    def columns(self, some: Array) -> Array:
        """``(some, groups × rows)``."""


def few_nonnegative(matrix: Contributions, target: Array) -> tuple[Array, Array, float]:
    """Columns and positive weights that leave a residual under 1 in each row of ``target``.

    Returns them, and the largest residual, which is over 1 if the columns do not allow it.
    """
    rng = np.random.default_rng(0)
    sketch = [matrix.transposed(rng.standard_normal(target.shape)) for _ in range(12)]
    sizes = np.linalg.norm(sketch, axis=0)
    flat, rest = target.ravel(), target
    active, weights = np.empty(0, int), np.empty(0)
    # The rows of `span` are orthonormal, and `coordinates.T @ span` are the active columns.
    span, coordinates = np.empty((0, flat.size)), np.empty((0, 0))
    least, most, stalled = np.linalg.norm(flat), 0, 0
    while np.linalg.norm(rest, axis=1).max() > 1 and stalled < _PATIENCE:
        scores = matrix.transposed(rest) / np.maximum(sizes, np.finfo(float).tiny)
        scores[active] = 0
        count = 4 + int(_GROWTH * len(active))
        best = np.argsort(-scores, kind="stable")[: min(_SHORTLIST * count, _LONG + 2 * count)]
        if not len(best := best[scores[best] > 0]):
            break
        block = matrix.columns(best) / sizes[best, None]
        turn, triangle = np.linalg.qr(coordinates)
        if len(span) > _IDLE * len(active):
            span, coordinates, turn = turn.T @ span, triangle, np.eye(len(triangle))
        inside = block @ span.T
        used = inside @ turn
        picked = _unlike(block @ block.T - used @ used.T, block @ rest.ravel(), count)
        if not picked:
            break
        span, more = _extended(span, block[picked], inside[picked])
        coordinates = np.pad(coordinates, ((0, len(span) - len(coordinates)), (0, 0)))
        coordinates, active = np.hstack([coordinates, more]), np.append(active, best[picked])
        weights = _nonnegative(coordinates, span @ flat, len(picked))
        active, coordinates, weights = (
            active[weights > 0],
            coordinates[:, weights > 0],
            weights[weights > 0],
        )
        rest = (flat - coordinates @ weights @ span).reshape(target.shape)
        left = np.linalg.norm(rest)
        stalled = 0 if left < 0.99 * least or len(active) > 1.02 * most else stalled + 1
        least, most = min(least, left), max(most, len(active))
    return active, weights / sizes[active], float(np.linalg.norm(rest, axis=1).max())


def _nonnegative(matrix: Array, target: Array, new: int) -> Array:
    """Nonnegative least squares, with a bound only on the weights that turn out to need one.

    Those of the last ``new`` columns are likely to.
    """
    rows, count = matrix.shape
    is_bound = np.arange(count) >= (count - new if _FEW < count <= rows else 0)
    while not is_bound.all():
        order, free = np.argsort(is_bound, kind="stable"), int((~is_bound).sum())
        triangle = np.linalg.qr(np.c_[matrix[:, order], target], "r")
        if not triangle.diagonal()[:free].all():
            break
        last = _lawson_hanson(triangle[free:, free:-1], triangle[free:, -1])
        load = triangle[:free, -1] - triangle[:free, free:-1] @ last
        first = scipy.linalg.solve_triangular(triangle[:free, :free], load)
        if (first >= 0).all():
            return np.append(first, last)[np.argsort(order)]
        # With the next smallest too, since they would be the next to turn.
        is_bound[order[np.argsort(first)[: 2 * (first < 0).sum() + 8]]] = True
    return _lawson_hanson(matrix, target)


def _lawson_hanson(matrix: Array, target: Array) -> Array:
    return scipy.optimize.nnls(matrix, target, maxiter=50 * matrix.shape[1])[0]


def _unlike(gram: Array, gains: Array, count: int) -> list[int]:
    """The columns that lower the residual most, one after another, by pivoted Cholesky."""
    picked: list[int] = []
    lengths = gram.diagonal().copy()
    factor, floor = np.empty((len(gram), count)), 1e-13 * max(lengths.max(), 0) + 1e-15
    for step in range(min(count, len(gram))):
        merits = gains / np.sqrt(np.maximum(lengths, floor))
        merits[picked] = 0
        if merits[best := int(merits.argmax())] <= 0:
            break
        pivot = np.sqrt(max(lengths[best], floor))
        factor[:, step] = column = (gram[best] - factor[:, :step] @ factor[best, :step]) / pivot
        gains, lengths = gains - gains[best] / pivot * column, lengths - column**2
        picked.append(best)
    return picked


def _extended(span: Array, block: Array, inside: Array) -> tuple[Array, Array]:
    """Orthonormal rows that also span ``block``'s, and its coordinates, given those ``inside``."""
    new = rest = block - inside @ span
    for is_first in (True, False):  # twice, since a Gram matrix keeps half of the digits
        values, mix = np.linalg.eigh(new @ new.T)
        keep = values > (max(1e-14 * values.max(), 1e-26) if is_first else 1e-4)
        new = (mix[:, keep] / np.sqrt(values[keep])).T @ new
        if is_first:
            new -= new @ span.T @ span
    new = new[: span.shape[1] - len(span)]
    return np.vstack([span, new]), np.vstack([inside.T, new @ rest.T])
