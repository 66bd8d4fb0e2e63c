"""A small dense system ``Σ_d M_d x^(d) = Σ_d f_d w^(d)``, as one of first order.

If the mass is singular, or some modes are far quicker than any step, the system splits in two: a
finite part, which is integrated, and an *instant* part, which follows the signals at once. For
signals that are linear between the times, that is exact as soon as the quick modes have decayed.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array

#: Under this share of 1/σ, an eigenvalue of ``(A + σ E)⁻¹ E`` counts as zero. Round-off moves
#: those of a constraint by its square root, 1e-8, times that of a condition number.
ZERO = 1e-5


class FirstOrder(NamedTuple):
    """``y' = F y + Σ_d g_d w^(d)`` and ``x = X y + D_0 w + D_1 w'``."""

    matrix: Array  # F
    drives: Array  # g: (order + 1, states, channels)
    shapes: Array  # X: (size, states)
    instant: Array  # D: (2, size, channels)


def by_mass(matrices: Array, loads: Array) -> FirstOrder:
    """With no instant part. Raises ``LinAlgError`` if the mass is singular."""
    order, size, channels = len(matrices) - 1, *loads.shape[1:]
    solved = solve_scaled(matrices[-1], np.hstack([*matrices[:-1], *loads]))
    matrix, drives = -solved[:, : order * size], solved[:, order * size :]
    if order == 2:
        matrix = np.vstack([np.eye(size, 2 * size, size), matrix])
        drives = np.vstack([0 * drives, drives])
    matrix, units = _balanced(matrix)
    return FirstOrder(
        matrix,
        _by_order(drives / units[:, None], channels),
        np.eye(size, order * size) * units,
        np.zeros((2, size, channels)),
    )


def by_splitting(matrices: Array, loads: Array, quickest: float) -> FirstOrder:
    """With the modes over the rate ``quickest`` as instant ones. May raise ``LinAlgError``.

    ``E y' + A y = f`` is ``T y'/σ + (I − T) y = c``, for ``T = σ (A + σ E)⁻¹ E``. An ordered Schur
    form and a Sylvester equation make T block diagonal. No rank is decided, and the equations'
    scales drop out.
    """
    order, size, channels = len(matrices) - 1, *loads.shape[1:]
    shift = ZERO * quickest
    terms = matrices * (shift ** np.arange(order + 1))[:, None, None]
    solved = solve_scaled(terms.sum(axis=0), np.hstack([*terms, *loads]))
    *shares, drives = np.hsplit(solved, size * np.arange(1, order + 2))
    transfer = shares[1]
    if order == 2:  # for y = [x, x'/σ]
        transfer = np.block([[shares[1] + shares[2], shares[2]], [-shares[0], shares[2]]])
        drives = np.vstack([drives, drives])
    # Without the identity, the column of a tiny mass would shrink its unknown into round-off.
    units = _balanced(abs(transfer) + np.eye(len(transfer)))[1]
    transfer = transfer * units / units[:, None]
    triangle, vectors, count = scipy.linalg.schur(
        transfer, sort=lambda real, imaginary=0.0: abs(complex(real, imaginary)) > ZERO
    )
    finite, instant = triangle[:count, :count], triangle[count:, count:]
    coupling = -triangle[:count, count:]
    if coupling.size:
        coupling, scale, _ = scipy.linalg.lapack.dtrsyl(finite, instant, coupling, isgn=-1)
        coupling /= scale
    drives, shapes = vectors.T @ (drives / units[:, None]), units[:size, None] * vectors[:size]

    inverse = np.linalg.inv(finite)
    slow = _by_order(shift * inverse @ (drives[:count] - coupling @ drives[count:]), channels)
    # (I − N + s N/σ)⁻¹, to first order in s.
    settled = np.linalg.inv(np.eye(len(instant)) - instant)
    quick = _by_order(settled @ drives[count:], channels)
    lagging = quick[1] - settled @ instant @ quick[0] / shift
    following = (shapes[:, :count] @ coupling + shapes[:, count:]) @ np.array([quick[0], lagging])
    return FirstOrder(shift * (np.eye(count) - inverse), slow, shapes[:, :count], following)


def solve_scaled(matrix: Array, loads: Array) -> Array:
    """``matrix⁻¹ loads``. Pivoting compares rows, so they are first brought to one size."""
    sizes, rows, columns = abs(matrix), np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(3):
        rows = 1 / np.maximum(sizes @ columns, 1e-150)
        columns = 1 / np.maximum(rows @ sizes, 1e-150)
    rows = np.ldexp(1.0, np.frexp(rows)[1])[:, None]
    solved = np.linalg.solve(rows * matrix, rows * loads)
    if not np.isfinite(solved).all():
        raise np.linalg.LinAlgError("The matrix is singular.")
    return solved


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """``matrix`` in the units, powers of two, that make each row as large as its column."""
    if not matrix.size:
        return matrix, np.ones(0)
    balanced, _, _, units, _ = scipy.linalg.lapack.dgebal(matrix, scale=1, permute=0)
    return balanced, units


def _by_order(columns: Array, channels: int) -> Array:
    return columns.reshape(len(columns), columns.shape[1] // channels, channels).transpose(1, 0, 2)
