"""A loop's ``simulate``, with its steps in C."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.parameters import Points
from fxprecond.compiled.library import Library
from fxprecond.model.run import Run
from fxprecond.model.signals import Inputs
from fxprecond.stepping.compiled.loop_program import program
from fxprecond.stepping.model.loop_model import LoopModel
from fxprecond.stepping.model.loop_runs import LoopRuns
from fxprecond.stepping.model.loop_system import LoopSystem, Trace
from fxprecond.stepping.model.scheme import Schedule

__all__ = ["program", "queries"]


class CompiledLoop:
    def __init__(self, model: LoopModel) -> None:
        self._model = model
        self._runs = partial(_RunsInC, Library(program(model, by_steps=False)))

    def simulate(self, points: Points, times: ArrayLike, inputs: Inputs | None = None) -> Run:
        return self._model.simulate(points, times, inputs, self._runs)


class _RunsInC(LoopRuns):
    """A pickled copy leaves the library behind, and finds its estimates in NumPy."""

    def __init__(self, library: Library, *given: Any) -> None:
        self._library: Library | None = library
        super().__init__(*given)

    def _trace(self, system: LoopSystem, schedule: Schedule, *, slopes: bool) -> Trace:
        if self._library is None:
            return super()._trace(system, schedule, slopes=slopes)
        call, state, outputs = self._library.call("trace"), len(system.gram), len(system.spread)
        grid, kept = np.ascontiguousarray(schedule.grid), schedule.kept.astype(np.intc)
        rows = np.zeros((len(schedule), len(kept), state + 2 * outputs + 3))
        for run in zip(schedule.values, schedule.signals, rows, strict=True):
            held = [np.ascontiguousarray(each, float) for each in run]
            values, signals, found = (each.ctypes.data for each in held)
            call(slopes, values, grid.ctypes.data, signals, len(kept), kept.ctypes.data, found)
        end = state + outputs
        tables = rows[..., :state], rows[..., state:end], rows[..., end:-3]
        return Trace(*tables, rows[..., -3], rows[..., -2], rows[..., -1])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_library": None}


queries = CompiledLoop
