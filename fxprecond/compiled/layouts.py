"""Arrays as the C library lays them out: see ``c/fx_products.h`` and ``c/fx_factors.h``."""

import math
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameters
from fxprecond.compiled.c_program import Room, padded, real

BLOCK, PANEL = 4, 24
#: An answer's row starts with these, and then has the outputs, their errors and corrections.
ERROR, RELATIVE_ERROR, FLAGS, OUTPUTS = range(4)
OUTSIDE, FAILED, UNDEFINED = 1, 2, 4

type Fields = dict[str, Any]


def pad(array: Array, axes: int = 1, multiple: int = BLOCK) -> Array:
    """With zeros at the end of its last ``axes``."""
    more = [(0, padded(length, multiple) - length) for length in array.shape[-axes:]]
    return np.pad(array, [(0, 0)] * (array.ndim - axes) + more)


def terms(array: Array, panel: int = PANEL) -> Fields:
    """``fx_terms``, for an array whose first axis is the terms."""
    rows = pad(real(array).reshape(len(array), math.prod(array.shape[1:])), multiple=panel)
    panels = rows.reshape(len(rows), rows.shape[1] // panel, panel).transpose(1, 0, 2)
    return {"count": len(rows), "length": rows.shape[1], "panels": panels}


def packed(matrices: Array) -> Array:
    """Symmetric matrices ``(terms, order, order)``, as ``fx_factorize_packed`` takes them."""
    rows, columns = np.ogrid[: matrices.shape[1], : padded(matrices.shape[1])]
    return pad(matrices)[:, columns >= rows // BLOCK * BLOCK]


def factors(order: int, leading: int | None = None) -> Fields:
    """``fx_factors``, with its room."""
    return {
        "order": order,
        "leading": order if leading is None else leading,
        "entries": Room(padded(order) ** 2),
        "reciprocals": Room(padded(order)),
        "swaps": Room(padded(order), "int"),
    }


def ranges(parameters: Parameters) -> Fields:
    low, high = parameters.limits
    return {"count": len(parameters), "low": low, "high": high}
