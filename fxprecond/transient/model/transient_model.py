"""The queries of a model in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.base.parameters import Parameters, Points
from fxprecond.model.archive import Archive
from fxprecond.model.contents import Contents, Entries, warn_of_query
from fxprecond.model.run import Run
from fxprecond.model.signals import (
    ROUNDING,
    Inputs,
    band_warnings,
    checked_times,
    real_numbers,
    sampled,
)
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.linear_runs import LinearRuns
from fxprecond.transient.model.response import Response, response, state_space_matrices
from fxprecond.transient.model.setting import Setting

if TYPE_CHECKING:
    import scipy.signal


@dataclass(frozen=True, eq=False)
class TransientModel:
    """The ``Model`` of a linear problem in time. ``fx.ReducedModel`` describes the queries."""

    contents: Contents
    system: ReducedSystem  # stationary, in the Laplace variable
    spread: Array
    setting: Setting
    kind: ClassVar[str] = "transient"
    usage: ClassVar[str] = (
        "in time. Use rom.simulate(point, times, inputs) and that run's reconstruct, or "
        "rom.frequency_response(point, 0) for the inputs' steady effects."
    )

    def __post_init__(self) -> None:
        # The modes that waited for a later step are lost, and a resumed run may have another band.
        # So it has no point done with.
        state = replace(self.contents.state, stale=np.empty(0), stalled=0)
        object.__setattr__(self, "contents", replace(self.contents, state=state))

    @property
    def stationary(self) -> SteadyModel:
        return SteadyModel(self.contents, self.system, self.spread, settled=True)

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def vectors(self) -> int:
        return self.system.vectors

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.system.outputs)

    @property
    def parameters(self) -> Parameters:
        return self.setting.parameters

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.setting.timing.inputs

    @property
    def duration(self) -> float:
        return self.setting.duration

    @property
    def max_frequency(self) -> float:
        return self.setting.max_frequency

    def simulate(
        self,
        points: Points,
        times: ArrayLike,
        inputs: Inputs | None = None,
        *,
        integrate: Callable[..., tuple[Array, Array] | None] | None = None,
    ) -> Run:
        """``integrate`` may find the outputs and the failures in another way."""
        values, scalar = self.parameters.to_values(points)
        instants = checked_times(times)
        signals = sampled(inputs, self.input_names, instants)
        band = self.duration, self.max_frequency, np.ptp(instants)
        messages = band_warnings(*band, self.input_names, instants, signals[..., :-1])
        if len(signals) != 1:
            if len(values) not in (1, len(signals)):
                raise Error(
                    f"There are {len(values)} points, and {len(signals)} rows of samples. Give one "
                    "row for all points, or one for each."
                )
            values, scalar = np.broadcast_to(values, (len(signals), values.shape[1])), False
        signals = np.broadcast_to(signals, (len(values), *signals.shape[1:]))
        found = integrate(values, instants, signals) if integrate else None
        runs = LinearRuns(
            self.stationary, self.setting, values, instants, signals, self._expand, found
        )
        run = Run(self, runs, values, instants, scalar=scalar)
        if run.failed.any():
            messages.append(
                "The reduced system is unstable or singular at some points, whose results are NaN. "
                "run.failed marks them; use problem.simulate there."
            )
        warn_of_query(self, values, "run", messages)
        return run

    def _expand(self, coefficients: Array, point: Array) -> Any:
        problem = self.contents.linked()
        return problem.expand((self.contents.vectors(self.size) @ coefficients).real, point)

    def frequency_response(self, points: Points, frequencies: ArrayLike) -> Response:
        self._need_inputs()
        values, scalar = self.parameters.to_values(points)
        cycles = real_numbers(frequencies, "The frequencies")
        if cycles.ndim > 1 or not cycles.size or (cycles < 0).any():
            raise Error("The frequencies must be a number or a 1-D array, and not negative.")
        found = response(self.system, self.setting, self.spread, values, cycles, scalar=scalar)
        messages = []
        if cycles.max() > ROUNDING * self.max_frequency:
            messages.append(
                f"Some frequencies are over max_frequency ({self.max_frequency:g}), where the "
                "error may pass the tolerance, and its estimate may miss a resonance."
            )
        if found.failed.any():
            messages.append(
                "The reduced system is singular at some frequencies, as a floating body's is at 0. "
                "The results there are NaN, and response.failed marks them."
            )
        warn_of_query(self, values, "response", messages)
        return found

    def state_space(self, point: Points) -> "scipy.signal.StateSpace":
        import scipy.signal  # slow to import

        self._need_inputs()
        values = self.parameters.to_value(point)
        dynamics = Dynamics(self.system, self.setting, values[0])
        matrices = state_space_matrices(dynamics)
        is_unstable = not dynamics.is_stable(self.size)
        warn_of_query(
            self, values, "", ["The reduced system is unstable at this point."] * is_unstable
        )
        return scipy.signal.StateSpace(*matrices)

    def _need_inputs(self) -> None:
        if not self.input_names:
            raise Error("This model has no inputs to respond to. Give the problem inputs=.")

    def truncated(self, size: int) -> Self:
        check_count("size", size, max(self.setting.start.shape[1], 1))
        return replace(self, system=self.system.truncated(size))

    def entries(self) -> Entries:
        header, arrays = self.stationary.entries()
        setting = self.setting
        levels = setting.levels[: len(self.system.gamma) + self.vectors]
        return header | {"time": setting.header}, arrays | {
            "start": setting.start,
            "levels": levels,
        }

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        steady = SteadyModel.read(header, archive, contents)
        setting = Setting.read(header["time"], archive, steady.system)
        return cls(contents, steady.system, steady.spread, setting)

    def describe(self) -> list[str]:
        return [
            *self.stationary.describe(),
            f"in time: duration {self.duration:g}, max_frequency {self.max_frequency:g}",
            f"inputs: {self.setting.timing.listed}",
        ]
