"""What ``rom.simulate`` returns, for every kind of model in time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, warn
from fxprecond.model.contents import Model
from fxprecond.model.stacks import relative

#: A run warns if its estimate is this many times what the model was trained to. An error of three
#: times is then caught by an estimate that is half of it.
_FAR_OVER = 1.5


class RunErrors(NamedTuple):
    """The estimates of some runs. They are infinite wherever a run has failed."""

    field: Array  # (runs, times)
    scales: Array  # (runs,): what tol is relative to, the solution's peak less its offset
    outputs: Array  # (runs, times, outputs)


class Runs(Protocol):
    """One kind's runs under the same times. It must pickle, leaving its problem behind."""

    @property
    def outputs(self) -> Array: ...  # (runs, times, outputs); NaN wherever a run has failed
    @property
    def failed(self) -> Array: ...  # (runs,)
    @property
    def advice(self) -> str: ...  # what to do about an estimate that is far over the tolerance

    def errors(self) -> RunErrors:
        """Called once at most."""

    def coefficients(self) -> Array:
        """``(runs, size, times)``."""

    def derivatives(self, order: int) -> dict[str, Array]:
        """Of order 1 or 2, ``(runs, times)`` for each output that has one; or raises ``Error``."""

    def solution(self, index: int, time: float) -> Any:
        """One run's, in the user's form. Collective."""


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
        self, model: Model, runs: Runs, values: Array, times: Array, *, scalar: bool
    ) -> None:
        """``values`` has a point for each run."""
        self.times, self._runs, self._count = times, runs, len(values)
        self._names: Sequence[str] = model.output_names
        self._report, self._pick = model.contents.report, 0 if scalar else slice(None)
        self.outputs = self._named(runs.outputs)
        self.outside: Any = model.parameters.outside(values)[self._pick]
        self.failed: Any = runs.failed[self._pick]

    def _named(self, table: Array) -> dict[str, Array]:
        return dict(zip(self._names, np.moveaxis(table[self._pick], -1, 0), strict=True))

    @cached_property
    def _errors(self) -> RunErrors:
        found, report = self._runs.errors(), self._report
        shares = relative(found.field, found.scales[:, None] + 0 * self.times)
        worst = shares[np.isfinite(found.field)].max(initial=0)
        if report.converged and worst > _FAR_OVER * report.tol:
            warn(
                f"This run's estimated error reaches {worst:.2g}, and the tolerance is "
                f"{report.tol:g}. {self._runs.advice}"
            )
        return found

    @property
    def error(self) -> Array:
        """An estimate of ``‖u(t) − u_r(t)‖_X``."""
        return self._errors.field[self._pick]

    @property
    def relative_error(self) -> Array:
        """The same, divided as ``tol`` is: by the run's greatest ``‖u_r(t)‖_X`` less its offset."""
        field, scales, _ = self._errors
        return relative(field, scales[:, None] + 0 * self.times)[self._pick]

    @property
    def output_errors(self) -> dict[str, Array]:
        """An estimate of each output's absolute error."""
        return self._named(self._errors.outputs)

    @cached_property
    def rates(self) -> dict[str, Array]:
        """The first derivative in time of each linear output."""
        return {name: table[self._pick] for name, table in self._runs.derivatives(1).items()}

    @cached_property
    def accelerations(self) -> dict[str, Array]:
        """The second derivative in time of each linear output."""
        return {name: table[self._pick] for name, table in self._runs.derivatives(2).items()}

    @property
    def coefficients(self) -> Array:
        """The solution in the model's basis: ``(size, times)``, or ``(points, size, times)``."""
        return self._runs.coefficients()[self._pick]

    def reconstruct(self, time: float, index: int | None = None) -> Any:
        """The reduced solution at any time of the run, as ``problem.simulate`` has it. Collective.

        Args:
            time: One of the run's times, or a time between them.
            index: Which of the points, if there are many.
        """
        count = self._count
        chosen = 0 if index is None and count == 1 else index
        if chosen is None or check_count("index", chosen, 0) >= count:
            raise Error(f"This run has {count} point(s). Give index=, from 0 to {count - 1}.")
        return self._runs.solution(chosen, time)

    def __repr__(self) -> str:
        parts = [f"{self._count:,} points"] * (self._pick != 0)
        parts += [f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"]
        parts += [f"outputs {list(self.outputs)}"]
        if self._count == 1 or "_errors" in self.__dict__:
            parts += [f"worst relative error {self.relative_error.max(initial=0):.2g}"]
        flags = {"outside the ranges": np.sum(self.outside), "failed": np.sum(self.failed)}
        parts += [f"{count:,} {flag}" for flag, count in flags.items() if count]
        return f"Run({', '.join(parts)})"
