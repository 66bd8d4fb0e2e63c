"""The runs of a linear model."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.threads import blas_threads
from fxprecond.model.run import RunErrors
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.response import linear_outputs
from fxprecond.transient.model.run_errors import errors_of
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.trajectory import Trajectory

#: NumPy's and SciPy's, which are both loaded by now.
_BLAS = ThreadpoolController()


class LinearRuns:
    """The ``Runs`` of a linear model. ``values`` and ``signals`` have a row for each run.

    Only the outputs are kept. All else comes from running again.
    """

    advice = (
        "That covers signals with nothing over max_frequency, and in a lightly damped system even "
        "a corner rings in the modes above it. Smooth the signals, sample them more finely, or "
        "raise max_frequency."
    )

    def __init__(
        self,
        stationary: SteadyModel,
        setting: Setting,
        values: Array,
        times: Array,
        signals: Array,
        expand: Callable[[Array, Array], Any] | None,
        integrated: tuple[Array, Array] | None = None,
    ) -> None:
        system, self._tol = stationary.system, stationary.contents.report.tol
        self.times, self._spread, self._expand = times, stationary.spread, expand
        self._system, self._setting, self._values, self._signals = system, setting, values, signals
        self._latest: tuple[int, Dynamics, Trajectory | None] | None = None
        self.failed = np.zeros(len(values), bool)
        self.outputs, self.failed = integrated or self._integrated()
        self.outputs[self.failed] = np.nan

    def _integrated(self) -> tuple[Array, Array]:
        """The outputs, and which runs have failed."""
        outputs = np.empty((len(self._values), len(self.times), len(self._system.outputs)))
        sound = np.zeros(len(outputs), bool)
        for index, dynamics, run in self._courses():
            for stretch in run.stretches():
                outputs[index, stretch.some] = dynamics.outputs_in(run, stretch)
            sound[index] = np.isfinite(stretch.states[-1]).all()
        return outputs, ~sound

    def course(self, index: int) -> tuple[Dynamics, Trajectory | None]:
        """One run. Only the latest is kept: those of many points would fill the memory."""
        if self._latest is None or self._latest[0] != index:
            dynamics = Dynamics(self._system, self._setting, self._values[index])
            run = dynamics.run(self._system.size, self.times, self._signals[index])
            self._latest = index, dynamics, run
        return self._latest[1:]

    def _courses(self) -> Iterator[tuple[int, Dynamics, Trajectory]]:
        """Those that have not failed."""
        with blas_threads(_BLAS):
            for index in np.flatnonzero(~self.failed).tolist():
                dynamics, run = self.course(index)
                if run is not None:
                    yield index, dynamics, run

    def errors(self) -> RunErrors:
        shape = self.outputs.shape
        found = RunErrors(np.full(shape[:2], np.inf), np.ones(shape[0]), np.full(shape, np.inf))
        for index, dynamics, run in self._courses():
            own = errors_of(dynamics, run, self._spread, self._tol)
            for table, row in zip(found, own, strict=True):
                table[index] = row
        return found

    def coefficients(self) -> Array:
        table = np.full((len(self._values), self._system.size, len(self.times)), np.nan)
        for index, dynamics, run in self._courses():
            for stretch in run.stretches():
                table[index, :, stretch.some] = dynamics.coefficients(run.positions(stretch)).T
        return table

    def derivatives(self, order: int) -> dict[str, Array]:
        names = linear_outputs(self._system, self._setting)
        table = np.full((len(names), len(self._values), len(self.times)), np.nan)
        for index, dynamics, run in self._courses():
            reading = run.motion.derivative(dynamics.reading(run.motion, names), order)
            for stretch in run.stretches():
                table[:, index, stretch.some] = stretch.read(reading).T
        return dict(zip(names, table, strict=True))

    def solution(self, index: int, time: float) -> Any:
        if self._expand is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        dynamics, run = self.course(index)
        if run is None or self.failed[index]:
            raise Error("The reduced system failed at this point. Use problem.simulate there.")
        position, signals = run.at(time)
        return self._expand(dynamics.coefficients(position), dynamics.points(signals)[0])

    def __getstate__(self) -> dict[str, Any]:
        # For process pools: a copy leaves the problem behind.
        return self.__dict__ | {"_expand": None, "_latest": None}
