"""The error estimates of one run of a linear model."""

from typing import NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import squares
from fxprecond.steady.model.equations import estimate
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.remainder import remainder
from fxprecond.transient.model.ringing import Ringing
from fxprecond.transient.model.trajectory import Stretch, Trajectory

#: Errors in time are smoother than a spare vector, and move an output by this share as much.
SPARE_SHARE = 0.5
#: The least share of the answer's error that the spare vectors are taken to leave.
_LEAST_LEFT = 0.2
#: The round-off of a run, as a share of its greatest norm.
ROUND_OFF = 1e-13
#: Ringing counts once its bound is this many times the tolerance. It is seldom reached, and under
#: that would only spoil an estimate that is close.
_RINGS = 3


class Errors(NamedTuple):
    field: Array  # (times,)
    scale: float  # the solution's peak, less its offset
    outputs: Array  # (times, outputs)


def errors_of(dynamics: Dynamics, run: Trajectory, spread: Array, tol: float = np.inf) -> Errors:
    """``‖(u_R − u_r) + P (b − A u_R)‖`` at each instant, with u_R the run on all vectors.

    Where modes that the model lacks could ring far over ``tol``, it is half of that bound at least.
    """
    system = dynamics.system
    finer = (system.spare and dynamics.run(system.vectors, run.times, run.signals)) or run
    may_ring = dynamics.setting.rings and 0 < tol < np.inf
    ringing = Ringing(dynamics, finer.motion) if may_ring else None
    field, bands = np.empty(len(run.times)), np.empty((len(run.times), len(system.outputs)))
    offset, scale = dynamics.offset(run.signals[0], dynamics.coefficients(run.rest)), 0.0
    for own, fine in zip(run.stretches(), finer.stretches(), strict=True):
        some, signals = own.some, run.signals[own.some]
        coefficients = dynamics.coefficients(run.positions(own))
        norms = dynamics.norms(signals, coefficients)
        scale = max(scale, dynamics.less_offset(signals, coefficients, norms, offset).max())
        better = dynamics.coefficients(finer.positions(fine))
        left = remainder(dynamics, finer, fine)
        field[some], bands[some] = _estimates(
            dynamics, spread, signals, coefficients, better, left, norms
        )
        if ringing is not None:
            amplitudes = ringing.amplitudes(fine, 0.1 * tol * scale)
            if np.linalg.norm(amplitudes) > _RINGS * tol * scale:
                rung, moved = _rung(dynamics, ringing.shapes * amplitudes, signals, fine)
                field[some], bands[some] = np.fmax(field[some], rung / 2), bands[some] + moved
    return Errors(field, scale, bands)


def _estimates(
    dynamics: Dynamics,
    spread: Array,
    signals: Array,
    coefficients: Array,
    finer: Array,
    left: Array,
    norms: Array,
) -> tuple[Array, Array]:
    """The field's and the outputs', from the answer, the finer run and its remainder."""
    system, step = dynamics.system, finer.copy()
    step[:, : system.size] -= coefficients
    sketch = left[:, : system.probes]
    assert system.sketched is not None
    sketched = step @ system.sketched[: step.shape[1]].real
    error = estimate(step, sketched, sketch, ROUND_OFF * norms.max())

    outputs = dynamics.outputs(signals, coefficients)
    changes = dynamics.outputs(signals, finer) - outputs
    corrections = dynamics.by_output(signals, left[:, system.probes :] * system.corrected)
    # The known part of an output's error passes through zero where the error need not. For its
    # size, the rest is taken to move the output as the known error does, or as spare vectors do.
    seen = np.linalg.norm(np.hypot(changes, corrections), axis=0)
    spare = system.functionals[system.size :].real * system.corrected
    slopes = dynamics.by_output(np.tile(signals[-1], (len(spare), 1)), spare)
    sensitivities = np.maximum(
        seen / max(float(np.linalg.norm(error)), 1e-300),
        SPARE_SHARE * np.sqrt(squares(slopes.T) / max(len(spare), 1)),
    )
    unknown = np.sqrt(squares(sketch) + (_LEAST_LEFT * error) ** 2)
    bands = abs(changes) + abs(corrections) + unknown[:, None] * spread * sensitivities
    bands += system.interpolation * norms[:, None] + ROUND_OFF * abs(outputs).max(axis=0)
    return error, bands + dynamics.cancelled(signals, coefficients)


def _rung(
    dynamics: Dynamics, modes: Array, signals: Array, stretch: Stretch
) -> tuple[Array, Array]:
    """The size of these modes together, and of their outputs, building up with the corners."""
    corners = np.cumsum(abs(np.diff(stretch.slopes, axis=0, prepend=0)).sum(axis=1))
    shares = corners / corners[-1] if corners[-1] and not stretch.some.start else 0 * corners + 1
    terms = modes.T @ dynamics.system.functionals[: len(modes)].real
    parts = np.vstack([terms.real, terms.imag])
    moved = dynamics.by_output(np.tile(signals[-1], (len(parts), 1)), parts)
    return shares * np.linalg.norm(modes), np.outer(shares, np.linalg.norm(moved, axis=0))
