"""The choice of rows and columns in the empirical interpolation method. Not collective."""

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array


def column_sizes(table: Array) -> Array:
    """The largest entry of each column; infinity for those that have underflowed."""
    sizes = abs(table).max(axis=0, initial=0)
    return np.where(sizes > 1e-280, sizes, np.inf)


def cross_approximation(table: Array, tol: float, most: int) -> tuple[list[int], list[int], float]:
    """The pivots of elimination with full pivoting, and the largest entry that it leaves.

    Each column is first scaled to a largest entry of 1. No pivot at or under ``tol`` is taken.
    """
    rest = np.asfortranarray(table / column_sizes(table))
    rows: list[int] = []
    columns: list[int] = []
    if rest.size == 0:
        return rows, columns, 0.0
    update = scipy.linalg.get_blas_funcs("geru" if np.iscomplexobj(rest) else "ger", [rest])
    largest = scipy.linalg.blas.izamax if np.iscomplexobj(rest) else scipy.linalg.blas.idamax
    while True:
        column, row = divmod(largest(rest.ravel(order="F")), len(rest))
        pivot = rest[row, column]
        if abs(pivot) <= tol or len(rows) == most:
            return rows, columns, abs(pivot)
        rows.append(row)
        columns.append(column)
        rest = update(-1 / pivot, rest[:, column].copy(), rest[row].copy(), a=rest, overwrite_a=1)
