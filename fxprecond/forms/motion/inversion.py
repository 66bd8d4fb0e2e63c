"""The search for a point in the ranges at which the motion turns a cell inside out."""

import itertools

import numpy as np

from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.motion.shape import Shape

#: A cell that is squeezed to this part of its width has collapsed.
_FLAT = 1e-7
_SAMPLES, _WATCHED, _ZOOMS = 256, 16, 30
_MATRICES_AT_ONCE = 500_000


def check_upright(shape: Shape, gradients: Array, places: Array) -> None:
    """Refuse a motion with ``det(I + ∇d) ≤ 0``. Collective.

    It tries the corners and random points, then closes in on the worst.

    Args:
        gradients: Those of the modes, ``(rows, modes, dim, dim)``.
        places: Where each row is, ``(rows, dim)``.
    """
    parameters = shape.amplitudes.parameters
    unit = _trials(shape)
    with collective(shape.domain.comm):
        amplitudes = shape.amplitudes(parameters.from_unit(unit)).real
        rows = np.flatnonzero(~_is_safe(gradients, amplitudes))
        if not len(rows):
            return
        pieces = np.array_split(rows, -(-len(rows) * len(unit) // _MATRICES_AT_ONCE))
        least = [np.linalg.det(_maps(gradients[p], amplitudes)).min(axis=0) for p in pieces]
        rows = rows[np.argsort(np.concatenate(least))[:_WATCHED]]
        steps, trials = 2 * unit[-_SAMPLES // 4 :] - 1, unit
        for zoom in range(_ZOOMS):
            values = parameters.from_unit(trials)
            maps = _maps(gradients[rows], shape.amplitudes(values).real)
            widths = np.sign(np.linalg.det(maps)) * np.linalg.svd(maps, compute_uv=False)[..., -1]
            point, row = np.unravel_index(widths.argmin(), widths.shape)
            if widths[point, row] <= _FLAT:
                raise Error(
                    f"displacement inverts or flattens the cell near x = "
                    f"{places[rows[row]].round(6).tolist()} at "
                    f"{parameters.describe(values[point])}. Narrow the ranges, or spread the "
                    "motion over more of the mesh. It is the change of position, not the new one."
                )
            trials = np.vstack([trials[point], np.clip(trials[point] + steps / 2**zoom, 0, 1)])


def _trials(shape: Shape) -> Array:
    """In the unit cube: all corners or many, then random points."""
    parameters = shape.amplitudes.parameters
    random = parameters.to_unit(parameters.draw(2 * _SAMPLES, 0, Stream.START))
    corners = random[_SAMPLES:].round()
    if 2 ** len(parameters) <= 4 * _SAMPLES:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(parameters))))
    return np.vstack([corners, random[:_SAMPLES]])


def _is_safe(gradients: Array, amplitudes: Array) -> Array:
    """The rows at which ``‖∇d‖`` stays well under 1."""
    return np.linalg.norm(gradients, axis=(2, 3)) @ abs(amplitudes).max(axis=0) < 0.9


def _maps(gradients: Array, amplitudes: Array) -> Array:
    """``I + ∇d`` as ``(points, rows, dim, dim)``."""
    return np.eye(gradients.shape[-1]) + np.tensordot(amplitudes, gradients, (1, 1))
