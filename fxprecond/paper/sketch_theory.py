"""How good a sketch V is, and how many columns the theory asks of it."""

import math

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from fxprecond.algebra.sketches import SKETCHES, sketch_rows
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count, check_number

_MOST_ENTRIES = 10**8


def sketch_matrix(sketch: str, unknowns: int, columns: int, *, seed: int = 0) -> Array:
    """The whole matrix V that ``interpolate_inverse`` uses, ``(unknowns, columns)``."""
    check_choice("sketch", sketch, [kind for kind in SKETCHES if kind != "exact"])
    if check_count("unknowns", unknowns) * check_count("columns", columns) > _MOST_ENTRIES:
        raise Error(f"This V would have over {_MOST_ENTRIES:,} entries. Study a smaller one.")
    check_count("seed", seed, 0)
    return sketch_rows(sketch, np.arange(unknowns), int(unknowns), int(columns), seed)


def sketch_error(matrix: ArrayLike) -> float:
    """The paper's ``err(V)``: the root mean square of the entries of ``V Vᴴ`` off its diagonal."""
    rows = np.asarray(matrix)
    if rows.ndim != 2 or len(rows) < 2 or rows.dtype.kind not in "fiuc":
        raise Error("V must be a matrix of numbers with two rows or more, as from sketch_matrix.")
    # V Vᴴ is n x n, and has the Frobenius norm of the small Vᴴ V.
    total = np.linalg.norm(rows.conj().T @ rows) ** 2 - np.sum(np.linalg.norm(rows, axis=1) ** 4)
    return math.sqrt(max(total, 0) / (len(rows) * (len(rows) - 1)))


def welch_bound(unknowns: int, columns: int) -> float:
    """The least ``err(V)`` of any matrix of this shape whose rows have norm 1."""
    n, k = check_count("unknowns", unknowns, 2), check_count("columns", columns)
    return math.sqrt(max(n - k, 0) / ((n - 1) * k))


def theoretical_columns(
    sketch: str, unknowns: int, size: int, *, quasi_optimality: float, failure: float
) -> int:
    """The K that provably brings the sketched projection close to the exact one.

    With probability ``1 − failure``, its ``‖I − P A‖_F`` at a given point is then at most
    ``quasi_optimality`` times the least over ``size`` inverses. The proof's free constant C is
    optimised. Far fewer columns do in practice.
    """
    check_choice("sketch", sketch, ("rademacher", "srht"))
    log_unknowns = math.log(check_count("unknowns", unknowns))
    dimension = check_count("size", size) + 1
    squared = check_number("quasi_optimality", quasi_optimality, 1 + 1e-6, 1e100) ** 2
    log_failure = math.log(check_number("failure", failure, 1e-300, 1))
    distortion = (squared - 1) / (squared + 1)

    def columns(log_c: float) -> float:
        epsilon = distortion * math.tanh(log_c / 2)  # ε′ (C − 1) / (C + 1)
        union = dimension * (log_c + math.log(9 / epsilon)) - log_failure
        if sketch == "rademacher":
            return 6 * (math.log(2) + log_unknowns + union) / epsilon**2
        spread = (1 + math.sqrt(8 * (math.log(4) + log_unknowns + union))) ** 2
        return 2 * (math.log(4) + union) * spread / (epsilon**2 - epsilon**3 / 3)

    return math.ceil(scipy.optimize.minimize_scalar(columns, bounds=(1e-2, 30)).fun)
