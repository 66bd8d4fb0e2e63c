"""Newton's method for a batch of reduced systems, damped by Deuflhard's natural monotonicity test.

A step is halved until the *correction*, the step that the same Jacobian would take next, is the
shorter of the two. The basis is orthonormal, so these lengths are errors in the problem's norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import solve_stack, squares, times
from fxprecond.nonlinear.model.reduced_form import ReducedEquations

ITERATIONS, HALVINGS = 30, 10
#: A correction that is under this share of its step shows convergence, and is taken too.
CONTRACTION = 0.5
#: The first few steps are whole if they are under this share of the state. Just beside a slender
#: body's solution the Jacobian can be indefinite, and halved steps stall there, as in `rubber`.
BOLD_STEPS, SHORT = 6, 0.3


class Iterate(NamedTuple):
    """The first axis is the points. Where it has ``failed``, the rest is NaN."""

    z: Array
    residual: Array  # to first order in the last correction, so only its further rows are not zero
    jacobian: Array  # before the last step
    failed: Array


def newton(
    equations: ReducedEquations, z: Array, unknowns: int, allowed: Callable[[Array, Array], Array]
) -> Iterate:
    """Make the first ``unknowns`` rows vanish, by changing as many entries of the states ``z``.

    Args:
        allowed: From some states and their places in ``z``, the square of the error that they
            may be left with.
    """
    found, left = None, np.arange(len(z))
    for iteration in range(ITERATIONS):
        residual, jacobian = equations.linearized(z)
        square = jacobian[:, :unknowns, :unknowns]
        step = _solve(square, residual)
        ahead = _moved(z, step)
        residual = equations.residual(ahead)
        correction = _solve(square, residual)
        corrected = _moved(ahead, correction)
        length, rest, goal = squares(step), squares(correction), allowed(corrected, left)
        contracts = rest <= CONTRACTION**2 * length
        # The next correction would be 2 rest / length times this one, for the plain lengths.
        done = (contracts & (4 * rest * rest <= goal * length)) | (length + rest <= goal)
        residual -= times(jacobian[..., :unknowns], correction)
        if found is None and done.all():
            return Iterate(corrected, residual, jacobian, ~done)
        if found is None:
            blank = (np.full(each.shape, np.nan) for each in (z, residual, jacobian))
            found = Iterate(*blank, np.ones(len(z), bool))  # type: ignore[call-arg]
        ahead[contracts | done, :unknowns] -= correction[contracts | done]
        for whole, part in zip(found, (ahead, residual, jacobian, ~done), strict=True):
            whole[left[done]] = part[done]
        going = ~done & (length < np.inf)
        is_bold = (iteration < BOLD_STEPS) & (rest < np.inf) & (length <= SHORT**2 * squares(z))
        long = np.flatnonzero(going & ~(rest < length) & ~is_bold)
        for halving in range(1, HALVINGS + 1):
            if not len(long):
                break
            ahead[long] = _moved(z[long], step[long] / 2**halving)
            correction = _solve(square[long], equations[long].residual(ahead[long]))
            long = long[~(squares(correction) < length[long])]
        going[long] = False
        if not going.any():
            break
        z, left, equations = ahead[going], left[going], equations[going]
    assert found is not None
    return found


def _solve(matrices: Array, residual: Array) -> Array:
    return solve_stack(matrices, residual[:, : matrices.shape[1], None])[..., 0]


def _moved(z: Array, step: Array) -> Array:
    moved = z.copy()
    moved[:, : step.shape[1]] -= step
    return moved
