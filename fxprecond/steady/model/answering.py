"""From the reduced solutions to an ``Answer``, with the outputs' errors."""

from functools import partial
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.threads import blas_threads
from fxprecond.model.answer import Answer
from fxprecond.model.stacks import relative, squares
from fxprecond.model.weights import GivenWeights
from fxprecond.steady.model.equations import ReducedSystem, Solved

#: More coefficients than this are not kept, but computed again if they are asked for.
_MOST_KEPT = 2**22
#: The least share of the answer's error that the spare vectors are taken to leave.
LEAST_LEFT = 0.1
#: An output that the spare vectors move tends to move on the same way beyond them.
BEYOND = 1.5


def unknown_part(system: ReducedSystem, solved: Solved) -> Array:
    """What an output's ``spread`` multiplies: the typical size of the error that is not known.

    With spare vectors, that comes from the error left by the finer solution. P may see little of
    it, so a share of the whole estimate counts too.
    """
    if system.sketched is None:
        return solved.error[:, None]
    if not system.spare:
        return solved.slopes * solved.error[:, None]
    left = np.sqrt(squares(solved.left) + (LEAST_LEFT * solved.error) ** 2)
    return solved.sensitivities * left[:, None]


def noise(solved: Solved) -> Array:
    """The round-off in each output: that of the reduced solution, and of any sum over a mesh."""
    return solved.slopes * (4 * solved.round_off + 1e-13 * solved.norm)[:, None] + solved.cancelled


def output_errors(system: ReducedSystem, spread: Array, solved: Solved) -> Array:
    """``(points, outputs)``: the known part of the error, and ``spread`` times the unknown one.

    The known part can pass through zero where the error does not, so it cannot stand alone.
    """
    floor = spread * unknown_part(system, solved)
    if system.spare:
        errors = BEYOND * abs(solved.refinements) + floor
    else:
        errors = np.hypot(abs(solved.corrections), floor)
    if system.sketched is not None:
        errors += noise(solved)
    return errors + system.interpolation * solved.norm[:, None]


def answer(system: ReducedSystem, spread: Array, values: Array, *, scalar: bool = False) -> Answer:
    """Solve at these points."""
    keep = len(values) * system.size <= _MOST_KEPT
    with blas_threads(system.libraries), np.errstate(invalid="ignore"):
        pieces = [
            (s.error, s.norm, s.outputs, s.corrections, output_errors(system, spread, s))
            + (s.coefficients if keep else np.empty(0),)
            for s in system.solve(values)
        ]
    whole = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
    error, norm, plain, corrections, errors, coefficients = whole
    if isinstance(system.weights, GivenWeights):
        # Such a P is no approximation of A⁻¹, so it tells nothing about the outputs.
        corrections[:], errors[:] = 0, np.nan
    failed = ~np.isfinite(error + norm)
    if failed.any():
        error[failed], norm[failed], errors[failed] = np.inf, 0, np.inf
        corrections[failed] = np.nan
        if keep:
            coefficients[failed] = np.nan
    pick = 0 if scalar else slice(None)

    def named(table: Array) -> dict[str, Any]:
        columns = dict(zip(system.outputs, table[pick].T, strict=True))
        return columns | {n: columns[n].real for n, q in system.quadratics.items() if q.real}

    return Answer(
        outputs=named(plain + corrections),
        output_errors=named(errors),
        corrections=named(corrections),
        error=error[pick],
        relative_error=relative(error, norm)[pick],
        outside=system.theta.parameters.outside(values)[pick],
        failed=failed[pick],
        _coefficients=coefficients[pick] if keep else partial(coefficients_at, system, values),
    )


def coefficients_at(system: ReducedSystem, values: Array) -> Array:
    with blas_threads(system.libraries):
        solved = system.solve(values)
        return np.vstack(
            [np.where(s.error[:, None] < np.inf, s.coefficients, np.nan) for s in solved]
        )
