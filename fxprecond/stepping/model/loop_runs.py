"""The runs of a reduced loop, as ``Run`` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.base.threads import blas_threads, known_libraries
from fxprecond.model.run import RunErrors
from fxprecond.stepping.model.loop_system import LoopSystem, Trace
from fxprecond.stepping.model.scheme import Schedule

#: From one run, and the weight and the coefficients of some of its steps: the user's solution.
type Expand = Callable[[Schedule, dict[int, tuple[float, Array]]], Any]


class LoopRuns:
    """The ``Runs`` of a reduced loop. Only the estimates need the finer loop."""

    advice = (
        "The model has not seen runs like it: check the ranges, duration and max_frequency. If "
        "the error grows steadily, the problem may be chaotic, and no model follows it for long."
    )

    def __init__(self, system: LoopSystem, schedule: Schedule, expand: Expand | None) -> None:
        self._system, self._schedule, self._expand = system, schedule, expand
        self._answer = self._trace(system.answer, schedule, slopes=False)
        self.outputs = schedule.at_times(self._answer.outputs)
        self.failed = np.isnan(self._answer.z[:, -1, 0])
        self._between: tuple[int, Array] | None = None

    def _trace(self, system: LoopSystem, schedule: Schedule, *, slopes: bool) -> Trace:
        """All steps are taken here, so a compiled model need replace only this."""
        with blas_threads(known_libraries()):
            chunks = system.chunks(len(schedule))
            parts = [system.trace(schedule[some], slopes=slopes) for some in chunks]
        return Trace(*map(np.concatenate, zip(*parts, strict=True)))

    def errors(self) -> RunErrors:
        system, schedule = self._system, self._schedule
        found = system.errors(self._answer, self._trace(system, schedule, slopes=True))
        if np.isinf(found.field[~self.failed]).any():
            warn(
                "In some runs the finer loop behind the estimate has diverged, so their errors are "
                "infinite from then on. Do not trust them: use problem.simulate there."
            )
        bands = found.changes + system.spread * found.unknown
        return RunErrors(
            schedule.at_times(found.field), self._answer.scales, schedule.at_times(bands)
        )

    def coefficients(self) -> Array:
        return self._schedule.at_times(self._answer.z[..., : self._system.size]).mT

    def derivatives(self, order: int) -> dict[str, Array]:
        raise Error(
            "A loop's derivatives are its scheme's. Make one an output, such as "
            "(u - u_old) / dt * dx, or use np.gradient(run.outputs[name], run.times)."
        )

    def solution(self, index: int, time: float) -> Any:
        if self._expand is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        schedule, size = self._schedule[index : index + 1], self._system.size
        weights, kept, z = schedule.weights(time), self._schedule.kept, self._answer.z[index]
        if not np.isin(list(weights), kept).all():
            if self._between is None or self._between[0] != index:
                trace = self._trace(self._system.answer, schedule.at_every_step(), slopes=False)
                self._between = index, trace.z[0]
            kept, z = np.arange(len(schedule.grid)), self._between[1]
        parts = {step: (weights[step], z[kept.searchsorted(step), :size]) for step in weights}
        if any(np.isnan(coefficients).any() for _, coefficients in parts.values()):
            raise Error(f"This run has failed by the time {time:g}. Use problem.simulate.")
        return self._expand(schedule, parts)

    def __getstate__(self) -> dict[str, Any]:
        # For process pools: a copy leaves the problem behind.
        return self.__dict__ | {"_expand": None, "_between": None}
