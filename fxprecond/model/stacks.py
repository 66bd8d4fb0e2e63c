"""Small dense algebra, on a stack of arrays whose first axis is the points."""

import numpy as np

from fxprecond.base.arrays import Array


def relative(error: Array, norm: Array) -> Array:
    """``error / norm``, where no error is 0 even if the solution vanishes."""
    return np.divide(error, norm, out=np.where(error == 0, 0.0, np.inf), where=norm > 0)


def squares(vectors: Array) -> Array:
    """The squared norms along the last axis."""
    return np.vecdot(vectors, vectors).real


def column_products(left: Array, right: Array) -> Array:
    """The diagonal of each ``leftᴴ right``."""
    return np.vecdot(left.mT, right.mT)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def solve_stack(matrices: Array, loads: Array) -> Array:
    """``matrices⁻¹ loads``, both with three axes. A singular system gives NaN, for itself alone."""
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        if len(loads) == 1:
            return np.full(loads.shape, np.nan, np.result_type(matrices, loads))
        halves = zip(np.array_split(matrices, 2), np.array_split(loads, 2), strict=True)
        return np.concatenate([solve_stack(*half) for half in halves])
