"""What ``rom.simulate`` returns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, warn
from fxprecond.base.threads import blas_threads
from fxprecond.model.stacks import relative, squares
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
#: A run warns if its estimate is this many times what the model was trained to.
_FAR_OVER = 3
#: NumPy's and SciPy's, which are both loaded by now.
_BLAS = ThreadpoolController()


class _Errors(NamedTuple):
    field: Array
    relative: Array
    outputs: Array


class Run:
    """A simulation. Results have a last axis of times, and a first one if there are many points.

    The estimates cost a few times as much as the outputs, and are computed when first read.

    Attributes:
        times: The times.
        outputs: Each output.
        outside: Whether the point lies outside the ranges that the model was trained on.
        failed: Whether the reduced system is unstable or singular there. If so, the results are
            NaN and the errors infinite.
    """

    def __init__(
        self,
        stationary: SteadyModel,
        setting: Setting,
        values: Array,
        times: Array,
        signals: Array,
        *,
        scalar: bool,
        expand: Callable[[Array, Array], Any] | None,
    ) -> None:
        """``values`` and ``signals`` have a row for each run. ``expand`` makes a full solution."""
        system = stationary.system
        self.times, self._spread = times, stationary.spread
        self._report = stationary.contents.report
        self._system, self._setting, self._values, self._signals = system, setting, values, signals
        self._pick, self._expand = 0 if scalar else slice(None), expand
        self._latest: tuple[int, Dynamics, Trajectory | None] | None = None
        outputs = np.full((len(values), len(times), len(system.outputs)), np.nan)
        failed = np.zeros(len(values), bool)
        with blas_threads(_BLAS):
            for index, given in enumerate(signals):
                dynamics, run = self._course(index)
                failed[index] = run is None
                if run is not None:
                    outputs[index] = dynamics.outputs(given, dynamics.coefficients(run.positions))
        self.outputs = self._named(outputs)
        self.outside: Any = setting.parameters.outside(values)[self._pick]
        self.failed: Any = failed[self._pick]

    def _course(self, index: int) -> tuple[Dynamics, Trajectory | None]:
        """Only the latest is kept: those of many points would fill the memory."""
        if self._latest is None or self._latest[0] != index:
            dynamics = Dynamics(self._system, self._setting, self._values[index])
            run = dynamics.run(self._system.size, self.times, self._signals[index])
            self._latest = index, dynamics, run
        return self._latest[1:]

    def _named(self, table: Array) -> dict[str, Array]:
        return dict(zip(self._system.outputs, np.moveaxis(table[self._pick], -1, 0), strict=True))

    @cached_property
    def _errors(self) -> _Errors:
        shape = len(self._values), len(self.times)
        found = _Errors(*(np.full(shape + more, np.inf) for more in ((), (), (len(self.outputs),))))
        with blas_threads(_BLAS):
            for index in range(len(self._values)):
                dynamics, run = self._course(index)
                if run is not None:
                    for table, row in zip(
                        found, _errors_of(dynamics, run, self._spread), strict=True
                    ):
                        table[index] = row
        self._warn_if_far_over(found.relative)
        return found

    def _warn_if_far_over(self, errors: Array) -> None:
        report, worst = self._report, errors[np.isfinite(errors)].max(initial=0)
        if report.converged and worst > _FAR_OVER * report.tol:
            warn(
                f"This run's estimated error reaches {worst:.2g}, and the tolerance is "
                f"{report.tol:g}. That covers signals with nothing over max_frequency, and in a "
                "lightly damped system even a corner rings in the modes above it. Smooth the "
                "signals, or raise max_frequency."
            )

    @property
    def error(self) -> Array:
        """An estimate of ``‖u(t) − u_r(t)‖_X``."""
        return self._errors.field[self._pick]

    @property
    def relative_error(self) -> Array:
        """The same, divided by the greatest ``‖u_r(t)‖_X`` of the run."""
        return self._errors.relative[self._pick]

    @property
    def output_errors(self) -> dict[str, Array]:
        """An estimate of each output's absolute error."""
        return self._named(self._errors.outputs)

    @property
    def coefficients(self) -> Array:
        """The solution in the model's basis: ``(size, times)``, or ``(points, size, times)``."""
        table = np.full((len(self._values), self._system.size, len(self.times)), np.nan)
        for index in range(len(table)):
            dynamics, run = self._course(index)
            if run is not None:
                table[index] = dynamics.coefficients(run.positions).T
        return table[self._pick]

    def reconstruct(self, time: float, index: int | None = None) -> Any:
        """The reduced solution at any time of the run, as ``problem.simulate`` has it. Collective.

        Args:
            time: One of the run's times, or a time between them.
            index: Which of the points, if there are many.
        """
        if self._expand is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        count = len(self._values)
        chosen = 0 if index is None and count == 1 else index
        if chosen is None or check_count("index", chosen, 0) >= count:
            raise Error(f"This run has {count} point(s). Give index=, from 0 to {count - 1}.")
        dynamics, run = self._course(chosen)
        if run is None:
            raise Error("The reduced system failed at this point. Use problem.simulate there.")
        position, signals = run.at(time)
        return self._expand(dynamics.coefficients(position), dynamics.points(signals)[0])

    def __getstate__(self) -> dict[str, Any]:
        # For process pools: a copy leaves the problem behind.
        return self.__dict__ | {"_expand": None, "_latest": None}

    def __repr__(self) -> str:
        parts = [f"{len(self._values):,} points"] * (self._pick != 0)
        parts += [f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"]
        parts += [f"outputs {list(self.outputs)}"]
        if len(self._values) == 1 or "_errors" in self.__dict__:
            parts += [f"worst relative error {self.relative_error.max(initial=0):.2g}"]
        flags = {"outside the ranges": np.sum(self.outside), "failed": np.sum(self.failed)}
        parts += [f"{count:,} {flag}" for flag, count in flags.items() if count]
        return f"Run({', '.join(parts)})"


def _errors_of(dynamics: Dynamics, run: Trajectory, spread: Array) -> _Errors:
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
    return _Errors(error, relative(error, np.full(len(error), norms.max())), bands)
