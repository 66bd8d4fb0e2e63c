"""A reduced model in time, as its user sees it."""

import warnings
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error, check_count
from fxprecond.base.parameters import Parameters, Points
from fxprecond.calls.reduced_model import ReducedModel, basis_of
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.response import Response, response, state_space_matrices
from fxprecond.transient.model.run import Run
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.signals import (
    Inputs,
    checked_times,
    energy_above,
    real_numbers,
    sampled,
)

if TYPE_CHECKING:
    import scipy.signal

#: An input may have this share of its energy over max_frequency. Square pulses have some there.
_MOST_ABOVE = 0.15
#: What rounding may add to a run's span, or to a frequency.
_SLACK = 1 + 1e-9


class TransientModel(ReducedModel):
    """What ``reduce`` returns for a problem in time. It serves every signal within its band.

    Its queries need only NumPy and SciPy, and do not communicate.
    """

    is_transient = True

    @property
    def _setting(self) -> Setting:
        assert self._contents.time is not None
        return self._contents.time

    @property
    def parameters(self) -> Parameters:
        return self._setting.parameters

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._setting.timing.inputs

    @property
    def duration(self) -> float:
        """The longest run that the model was trained for."""
        return self._setting.duration

    @property
    def max_frequency(self) -> float:
        """The highest frequency that it was trained for, in cycles for each unit of time."""
        return self._setting.max_frequency

    def simulate(self, points: Points, times: ArrayLike, inputs: Inputs | None = None) -> Run:
        """Outputs and error estimates in time, at one point or many, with no time-step error.

        Args:
            points: A number or a 1-D array for each parameter's name. Arrays broadcast.
            times: Increasing times, of which the first is the start. Equal steps are the quickest.
                A time that is given twice makes a jump.
            inputs: For each input's name, its samples at the times, a number, or a function of
                time. It is linear between the times. A row of samples for each point gives each
                its own signal, and one point may have many rows.

        Warns:
            AccuracyWarning: If a point is outside the ranges or fails; if the run is longer than
                ``duration``; or if an input has much of its energy over ``max_frequency``. Its
                estimates warn as they are computed, if they are far over the tolerance.
        """
        values, scalar = self.parameters.to_values(points)
        instants = checked_times(times)
        signals = sampled(inputs, self.input_names, instants)
        messages = self._misuse(instants, signals)
        if len(signals) != 1:
            if len(values) not in (1, len(signals)):
                raise Error(
                    f"There are {len(values)} points, and {len(signals)} rows of samples. Give one "
                    "row for all points, or one for each."
                )
            values, scalar = np.broadcast_to(values, (len(signals), values.shape[1])), False
        run = Run(
            self._contents,
            values,
            instants,
            np.broadcast_to(signals, (len(values), *signals.shape[1:])),
            scalar=scalar,
            expand=self._expand,
        )
        if run.failed.any():
            messages.append(
                "The reduced system is unstable or singular at some points, whose results are NaN. "
                "run.failed marks them; use problem.simulate there."
            )
        self._warn(values, "run", messages)
        return run

    def _misuse(self, times: Array, signals: Array) -> list[str]:
        messages = []
        if (span := times[-1] - times[0]) > _SLACK * self.duration:
            messages.append(
                f"This run lasts {span:g}, and the model was trained for a duration of "
                f"{self.duration:g}. Its error may pass the tolerance: see run.relative_error."
            )
        if 2 * self.max_frequency * np.diff(times).min() < 1:
            shares = [energy_above(self.max_frequency, times, each[:, :-1]) for each in signals]
            for name, share in zip(self.input_names, np.max(shares, 0, initial=0), strict=False):
                if share > _MOST_ABOVE:
                    messages.append(
                        f"The input {name!r} has {share:.0%} of its energy over max_frequency "
                        f"({self.max_frequency:g}). The error may pass the tolerance: see "
                        "run.relative_error."
                    )
        return messages

    def _warn(self, values: Array, result: str, messages: list[str]) -> None:
        if self.parameters.outside(values).any():
            messages.append(
                f"Some points are outside the trained ranges ({self.parameters.exceeded(values)}), "
                "where the error estimate may be too small."
                + f" {result}.outside marks them."
                * bool(result)
            )
        for message in (*self.report.doubts, *messages):
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _expand(self, coefficients: Array, point: Array) -> Any:
        basis = basis_of(self._contents)
        if self._link is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        extended = self._contents.system.theta.parameters
        value = self._link.value_of(extended.to_points(point[None]))
        return self._link.expand((basis @ coefficients).real, value[0])

    def frequency_response(self, points: Points, frequencies: ArrayLike) -> Response:
        """The transfer function from each input to each linear output, with error estimates.

        Args:
            points: As for ``simulate``.
            frequencies: A number or a 1-D array, in cycles for each unit of time.

        Warns:
            AccuracyWarning: If a point is outside the ranges or fails, or if a frequency is over
                ``max_frequency``.
        """
        self._need_inputs()
        values, scalar = self.parameters.to_values(points)
        cycles = real_numbers(frequencies, "The frequencies")
        if cycles.ndim > 1 or not cycles.size or (cycles < 0).any():
            raise Error("The frequencies must be a number or a 1-D array, and not negative.")
        contents = self._contents
        found = response(
            contents.system, self._setting, contents.spread, values, cycles, scalar=scalar
        )
        messages = []
        if cycles.max() > _SLACK * self.max_frequency:
            messages.append(
                f"Some frequencies are over max_frequency ({self.max_frequency:g}), where the "
                "error may pass the tolerance, and its estimate may miss a resonance."
            )
        if found.failed.any():
            messages.append(
                "The reduced system is singular at some frequencies, as a floating body's is at 0. "
                "The results there are NaN, and response.failed marks them."
            )
        self._warn(values, "response", messages)
        return found

    def state_space(self, point: Points) -> "scipy.signal.StateSpace":
        """The model at one point, from ``input_names`` to the linear ones of ``output_names``.

        It gives what the inputs add to a run. The rest, which comes from the start and from
        constant loads, is ``simulate`` with every input at 0.
        """
        import scipy.signal  # slow to import

        self._need_inputs()
        values = self.parameters.to_value(point)
        dynamics = Dynamics(self._contents.system, self._setting, values[0])
        matrices = state_space_matrices(dynamics)
        is_unstable = not dynamics.is_stable()
        self._warn(values, "", ["The reduced system is unstable at this point."] * is_unstable)
        return scipy.signal.StateSpace(*matrices)

    def _need_inputs(self) -> None:
        if not self.input_names:
            raise Error("This model has no inputs to respond to. Give the problem inputs=.")

    def truncate(self, size: int) -> ReducedModel:
        check_count("size", size, max(self._setting.start.shape[1], 1))
        return super().truncate(size)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not for a model in time."""
        raise Error(
            "This model is in time. Use rom.simulate(point, times, inputs) and that run's "
            "reconstruct, or rom.frequency_response(point, 0) for the inputs' steady effects."
        )

    solve = reconstruct = gradient = weights = _refuse

    def __repr__(self) -> str:
        first, parameters, *rest = super().__repr__().split("\n  ")
        band = f"in time: duration {self.duration:g}, max_frequency {self.max_frequency:g}"
        inputs = f"inputs: {', '.join(self.input_names) or 'none'}"
        return "\n  ".join(
            [first, band, parameters + "none" * (not self.parameters), inputs, *rest]
        )
