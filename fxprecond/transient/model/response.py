"""A model in time for the tools of control theory: transfer functions and a state space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.steady.model.answering import answer
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.setting import Setting

#: A state space leaves out a part that follows a slope, if it is under this share of the response.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Response:
    """The complex amplitudes under the input ``exp(2πi f t)``, for each input in turn.

    Results have a last axis of frequencies, and a first one if there are many points.

    Attributes:
        frequencies: The frequencies f.
        outputs: The transfer function ``outputs[output][input]``, for each linear output.
        output_errors: Estimates of their absolute errors, likewise.
        error: For each input, an estimate of the amplitude's error ``‖û − û_r‖_X``.
        relative_error: The same, divided by ``‖û_r‖_X``.
        outside: Whether the point lies outside the ranges that the model was trained on.
        failed: Whether the reduced system is singular there at the frequency. If so, the results
            are NaN and the errors infinite.
    """

    frequencies: Array
    outputs: dict[str, dict[str, Any]]
    output_errors: dict[str, dict[str, Any]]
    error: dict[str, Any]
    relative_error: dict[str, Any]
    outside: Any
    failed: Any

    def __repr__(self) -> str:
        worst = max(np.max(each, initial=0) for each in self.relative_error.values())
        return (
            f"Response({self.frequencies.size:,} frequencies, inputs {list(self.error)}, outputs "
            f"{list(self.outputs)}, worst relative error {worst:.2g})"
        )


def linear_outputs(system: ReducedSystem, setting: Setting) -> list[str]:
    """The outputs that are linear in the solution and the inputs, but for a constant part."""
    names, first = [], 0
    for name, coefficients in system.outputs.items():
        some = system.functionals[:, first : (first := first + len(coefficients))]
        is_linear = setting.timing.is_linear(coefficients, some.any(axis=0), setting.parameters)
        if is_linear and name not in system.quadratics:
            names.append(name)
    return names


def response(
    system: ReducedSystem,
    setting: Setting,
    spread: Array,
    values: Array,
    frequencies: Array,
    *,
    scalar: bool,
) -> Response:
    timing, count = setting.timing, len(setting.timing.inputs)
    shape = (count, len(values), frequencies.size)
    switches, shifts = np.eye(timing.channels)[:count], 2j * np.pi * frequencies.ravel()
    points = timing.points(values[:, None], switches[:, None, None], shifts)
    found = answer(system, spread, points)
    nothing = np.zeros((1, timing.channels)), np.zeros((1, 0))
    rows = [Dynamics(system, setting, value).outputs(*nothing)[0] for value in values]
    constants = np.reshape(rows, (len(values), len(system.outputs)))

    def shaped(table: Array) -> Array:
        return table.reshape(-1, *frequencies.shape)[0 if scalar else slice(None)]

    def by_input(column: Array, offset: Array | int = 0) -> dict[str, Any]:
        return dict(zip(timing.inputs, map(shaped, column.reshape(shape) - offset), strict=True))

    # Without their corrections, these are the transfer functions of simulate and state_space.
    names, corrections = linear_outputs(system, setting), found.corrections
    offsets = dict(zip(system.outputs, constants.T[:, :, None], strict=True))
    return Response(
        frequencies=frequencies,
        outputs={n: by_input(found.outputs[n] - corrections[n] + 0j, offsets[n]) for n in names},
        output_errors={
            n: by_input(np.fmin(found.output_errors[n] + abs(corrections[n]), np.inf))
            for n in names
        },
        error=by_input(found.error),
        relative_error=by_input(found.relative_error),
        outside=setting.parameters.outside(values)[0 if scalar else slice(None)],
        failed=shaped(found.failed.reshape(shape).any(axis=0)),
    )


def state_space_matrices(dynamics: Dynamics) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D, from the inputs to the linear outputs."""
    system, setting = dynamics.system, dynamics.setting
    linear = linear_outputs(system, setting)
    if not linear:
        raise Error("This model has no linear output, so it has no state space. Add one.")
    try:
        motion = dynamics.motion(system.size)
    except np.linalg.LinAlgError:
        raise Error("The reduced system is singular at this point. Choose another.") from None
    matrix, drive = motion.integrator.matrix, motion.integrator.drive[:, :-1]
    sensing, on_signals, _ = dynamics.reading(motion, linear)
    direct, on_slopes = on_signals[:2, :, :-1]
    s = 1 / setting.duration + 2j * np.pi * setting.max_frequency
    gains = abs(direct) + abs(sensing @ np.linalg.solve(s * np.eye(len(matrix)) - matrix, drive))
    if (improper := abs(s * on_slopes) > _NEGLIGIBLE * gains.max(axis=1, keepdims=True)).any():
        output, source = np.argwhere(improper)[0]
        raise Error(
            f"The output {linear[output]!r} follows the slope of "
            f"{setting.timing.inputs[source]!r}, as a pressure does that of an inflow, and no "
            "state space can. Use rom.simulate or rom.frequency_response, or leave that output out."
        )
    return matrix, drive, sensing, direct
