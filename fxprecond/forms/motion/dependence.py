"""Linear relations among functions of the parameters, and equal rows on all ranks."""

from fractions import Fraction

from mpi4py import MPI

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients

_ROUND_OFF = 1e-11
#: At least this many rows of ``sampled``, the first, are in the ranges.
SAMPLES = 200


def sampled(functions: Coefficients) -> Array:
    """The functions ``(points, terms)`` in the ranges, and around them where they are tame.

    So a relation that is found on these rows holds outside the ranges too.
    """
    parameters = functions.parameters
    values = parameters.draw(SAMPLES + 2 * len(functions), 0, Stream.START)
    inside = functions(values)
    around = functions.unchecked(3 * values - 2 * values.mean(axis=0))
    is_tame = (abs(around) <= 100 * abs(inside).max(axis=0) + 100) & (around.imag == 0)
    return np.vstack([inside, around[is_tame.all(axis=1)]])


def independent(table: Array) -> tuple[list[int], Array]:
    """The first columns that span all, and weights with ``table = table[:, chosen] @ weights``."""
    sizes = np.linalg.norm(table, axis=0)
    scaled = table / np.where(sizes > 0, sizes, 1)
    chosen: list[int] = []
    weights = np.zeros((len(sizes), len(sizes)))
    for index, column in enumerate(scaled.T):
        fit = np.linalg.lstsq(scaled[:, chosen], column, rcond=1e-15)[0]
        if np.linalg.norm(scaled[:, chosen] @ fit - column) > _ROUND_OFF:
            chosen.append(index)
            weights[index, index] = 1
        else:
            weights[chosen, index] = tidy(fit * sizes[index] / sizes[chosen], abs(fit) > _ROUND_OFF)
    return chosen, weights[chosen]


def tidy(numbers: Array, counts: Array) -> Array:
    """Numbers without their round-off, so that equal ones read the same; 0 unless it ``counts``."""

    def one(number: float) -> float:
        simple = float(Fraction(number).limit_denominator(1000))
        return (
            simple if abs(simple - number) <= _ROUND_OFF * abs(number) else float(f"{number:.12e}")
        )

    return np.where(counts, np.reshape([one(x) for x in numbers.flat], numbers.shape), 0.0)


def equal_rows(
    comm: MPI.Intracomm, rows: Array, tol: float, most: int
) -> tuple[Array, Array] | None:
    """Each row's class, and each class's least entries; None for too many classes. Collective.

    Rows within ``tol`` of each other are a class. Their order does not depend on the partition.
    """
    labels, left = np.zeros(len(rows), int), np.arange(len(rows))
    least: list[Array] = []
    while offers := [row for some in comm.allgather(rows[left[:1]]) for row in some]:
        if len(least) == most:
            return None
        near = left
        for column, entry in enumerate(offers[0]):
            near = near[abs(rows[near, column] - entry) <= tol]
        labels[near] = len(least)
        least.append(np.min(comm.allgather(rows[near].min(axis=0, initial=np.inf)), axis=0))
        left = np.setdiff1d(left, near, assume_unique=True)
    table = np.reshape(least, (len(least), rows.shape[1]))
    order = sorted(range(len(table)), key=lambda at: np.round(table[at] / (10 * tol)).tolist())
    return np.argsort(order).astype(int)[labels], table[order]
