"""Derivatives of eigenvalues, and of the outputs of modes, by the parameters."""

from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.derivatives import pull_back
from fxprecond.eigen.model.mode_outputs import ModeOutput, names_by_mode
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.model.stacks import column_products, solve_stack


def gradient(
    pencil: ReducedPencil, values: Array, found: Array, modes: Array, scalar: bool
) -> dict[str, dict[str, Any]]:
    """From the eigenvalues ``(points, count)`` and the modes ``(points, size, count)``."""
    pencil = pencil.cut(pencil.size, 0)
    tables, start = [], 0
    with np.errstate(all="ignore"):
        for some in pencil.chunks(values):
            rows, start = slice(start, start + len(some)), start + len(some)
            tables.append(_gradients(pencil, some, found[rows], modes[rows]))
    rows_by_name = (row for parts in zip(*tables, strict=True) for row in np.concatenate(parts, 1))
    names, pick = pencil.theta.parameters.names, 0 if scalar else slice(None)
    return {
        output: dict(zip(names, row[pick].T, strict=True))
        for output, row in zip(
            names_by_mode(pencil.outputs, pencil.window.count), rows_by_name, strict=True
        )
    }


def _gradients(pencil: ReducedPencil, values: Array, found: Array, modes: Array) -> list[Array]:
    """For the eigenvalues and for each output, ``(count, points, parameters)``."""
    images = pencil.terms[:, None] @ modes  # (terms, points, size, count)
    of_mass = np.arange(len(images)) >= len(pencil.theta)

    def through_pencil(left: Array, scaling: Array | float = 0.0) -> Array:
        """The gradient of ``Re leftᴴ (A − λ M) x + scaling · xᴴ M x``, at fixed vectors."""
        table = column_products(left, images)
        table[of_mass] *= -found
        table[of_mass] += scaling * column_products(modes, images[of_mass])
        return pull_back(pencil.theta + pencil.phi, values, table.T.conj())

    gradients = [through_pencil(modes)]  # Hellmann and Feynman's formula
    for output in pencil.outputs.values():
        parts = []
        for unit, slope in zip((1, 1j), output.at(values, modes)[1], strict=False):
            adjoint, scaling = _adjoints(pencil, values, found, modes, slope)
            own = _through_coefficients(output, values, modes, unit)
            parts.append(unit * (through_pencil(-adjoint, -scaling / 2) + own))
        gradients.append(np.sum(parts, axis=0))
    return gradients


def _adjoints(
    pencil: ReducedPencil, values: Array, found: Array, modes: Array, slope: Array
) -> tuple[Array, Array]:
    """z and s with ``(A − λ M) z + s M x = slope`` and ``xᴴ M z = 0``, for each mode x.

    The mode's phase follows its orientation, which takes the imaginary part of s away.
    """
    stiffness, mass = pencil.matrices(values)
    along = column_products(modes, slope)
    if modes.dtype.kind == "c":
        guides = pencil.orientation.T.conj()
        slope = slope - 1j * guides * (along.imag / column_products(modes, guides))[:, None]
    adjoints, heavy = np.empty_like(slope), mass @ modes
    for mode in range(modes.shape[2]):
        border = heavy[..., mode, None]
        matrices = stiffness - found[:, mode, None, None] * mass
        bordered = np.block([[matrices, border], [border.conj().mT, 0 * border[:, :1]]])
        loads = np.pad(slope[..., mode, None], ((0, 0), (0, 1), (0, 0)))
        adjoints[..., mode] = solve_stack(bordered, loads)[:, :-1, 0]
    return adjoints, along.real


def _through_coefficients(output: ModeOutput, values: Array, modes: Array, unit: complex) -> Array:
    """The gradient of the output's real part, or with the ``unit`` i its imaginary part."""
    z = np.concatenate([np.ones_like(modes[:, :1]), modes], axis=1)
    linear = (output.linear @ z).swapaxes(0, 1)
    table = np.concatenate([linear, column_products(z, output.quadratic[:, None] @ z)])
    return pull_back(output.phi + output.psi, values, unit * table.T.conj())
