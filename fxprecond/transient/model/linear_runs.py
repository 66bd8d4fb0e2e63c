"""The runs of a linear model, and their error estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.threads import blas_threads
from fxprecond.model.run import RunErrors
from fxprecond.model.stacks import squares
from fxprecond.steady.model.equations import estimate
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.remainder import remainder
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.trajectory import Trajectory

#: Errors in time are smoother than a spare vector, and move an output by this share as much.
_SPARE_SHARE = 0.5
#: The least share of the answer's error that the spare vectors are taken to leave.
_LEAST_LEFT = 0.2
#: The round-off of a run, as a share of its greatest norm.
_ROUND_OFF = 1e-13
#: NumPy's and SciPy's, which are both loaded by now.
_BLAS = ThreadpoolController()


class LinearRuns:
    """The ``Runs`` of a linear model. ``values`` and ``signals`` have a row for each run."""

    advice = (
        "That covers signals with nothing over max_frequency, and in a lightly damped system even "
        "a corner rings in the modes above it. Smooth the signals, or raise max_frequency."
    )

    def __init__(
        self,
        stationary: SteadyModel,
        setting: Setting,
        values: Array,
        times: Array,
        signals: Array,
        expand: Callable[[Array, Array], Any] | None,
    ) -> None:
        system = stationary.system
        self.times, self._spread, self._expand = times, stationary.spread, expand
        self._system, self._setting, self._values, self._signals = system, setting, values, signals
        self._latest: tuple[int, Dynamics, Trajectory | None] | None = None
        self.outputs = np.full((len(values), len(times), len(system.outputs)), np.nan)
        self.failed = np.zeros(len(values), bool)
        with blas_threads(_BLAS):
            for index, given in enumerate(signals):
                dynamics, run = self._course(index)
                self.failed[index] = run is None
                if run is not None:
                    coefficients = dynamics.coefficients(run.positions)
                    self.outputs[index] = dynamics.outputs(given, coefficients)

    def _course(self, index: int) -> tuple[Dynamics, Trajectory | None]:
        """Only the latest is kept: those of many points would fill the memory."""
        if self._latest is None or self._latest[0] != index:
            dynamics = Dynamics(self._system, self._setting, self._values[index])
            run = dynamics.run(self._system.size, self.times, self._signals[index])
            self._latest = index, dynamics, run
        return self._latest[1:]

    def errors(self) -> RunErrors:
        shape = self.outputs.shape
        found = RunErrors(np.full(shape[:2], np.inf), np.ones(shape[0]), np.full(shape, np.inf))
        with blas_threads(_BLAS):
            for index in range(len(self._values)):
                dynamics, run = self._course(index)
                if run is not None:
                    for table, row in zip(
                        found, _errors_of(dynamics, run, self._spread), strict=True
                    ):
                        table[index] = row
        return found

    def coefficients(self) -> Array:
        table = np.full((len(self._values), self._system.size, len(self.times)), np.nan)
        for index in range(len(table)):
            dynamics, run = self._course(index)
            if run is not None:
                table[index] = dynamics.coefficients(run.positions).T
        return table

    def derivatives(self, order: int) -> dict[str, Array]:
        raise Error("This model gives no derivatives. Use np.gradient on its outputs.")

    def solution(self, index: int, time: float) -> Any:
        if self._expand is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        dynamics, run = self._course(index)
        if run is None:
            raise Error("The reduced system failed at this point. Use problem.simulate there.")
        position, signals = run.at(time)
        return self._expand(dynamics.coefficients(position), dynamics.points(signals)[0])

    def __getstate__(self) -> dict[str, Any]:
        # For process pools: a copy leaves the problem behind.
        return self.__dict__ | {"_expand": None, "_latest": None}


def _errors_of(dynamics: Dynamics, run: Trajectory, spread: Array) -> tuple[Array, float, Array]:
    """``‖(u_R − u_r) + P (b − A u_R)‖`` at each instant, with u_R the run on all vectors."""
    system, signals = dynamics.system, run.signals
    finer = (system.spare and dynamics.run(system.vectors, run.times, signals)) or run
    step = finer.positions.copy()
    step[:, : system.size] -= run.positions
    left = remainder(dynamics, finer)
    sketch = left[:, : system.probes]
    coefficients = dynamics.coefficients(run.positions)
    norms = dynamics.norms(signals, coefficients)
    assert system.sketched is not None
    sketched = step @ system.sketched[: step.shape[1]].real
    error = estimate(step, sketched, sketch, _ROUND_OFF * norms.max())

    outputs = dynamics.outputs(signals, coefficients)
    changes = dynamics.outputs(signals, dynamics.coefficients(finer.positions)) - outputs
    corrections = dynamics.by_output(signals, left[:, system.probes :] * system.corrected)
    # The known part of an output's error passes through zero where the error need not. For its
    # size, the rest is taken to move the output as the known error does, or as spare vectors do.
    seen = np.linalg.norm(np.hypot(changes, corrections), axis=0)
    spare = system.functionals[system.size :].real * system.corrected
    slopes = dynamics.by_output(np.tile(signals[-1], (len(spare), 1)), spare)
    sensitivities = np.maximum(
        seen / max(float(np.linalg.norm(error)), 1e-300),
        _SPARE_SHARE * np.sqrt(squares(slopes.T) / max(len(spare), 1)),
    )
    unknown = np.sqrt(squares(sketch) + (_LEAST_LEFT * error) ** 2)
    bands = abs(changes) + abs(corrections) + unknown[:, None] * spread * sensitivities
    bands += system.interpolation * norms[:, None] + _ROUND_OFF * abs(outputs).max(axis=0)
    bands += dynamics.cancelled(signals, coefficients)
    return error, norms.max(), bands
