"""A reduced loop's queries, and its part of a model file."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_count, check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters, Points
from fxprecond.model.archive import REAL, Archive
from fxprecond.model.contents import Contents, Entries, warn_of_query
from fxprecond.model.run import Run
from fxprecond.model.signals import Inputs, band_warnings
from fxprecond.nonlinear.model.form_entries import (
    form_entries,
    program_entries,
    read_form,
    read_program,
)
from fxprecond.stepping.model.loop_runs import LoopRuns
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule, Scheme

USAGE = (
    "a script's time loop. Use simulate(point, times, inputs) and that run's reconstruct. A linear "
    "problem that is given by time_derivatives= also has a frequency response and a state space."
)
_NUMBERS = ("accuracy", "unseen", "ceiling")
_ARRAYS = ("start", "left", "gram", "levels", "spread")


def spare_for(size: int) -> int:
    """The spare vectors of an answer. Half as many again made the weld's runs a quarter dearer."""
    return min((size + 1) // 2 + 2, size // 3 + 4)


@dataclass(frozen=True, eq=False)
class LoopModel:
    """The stepping kind's ``Model``. ``fx.ReducedModel`` describes the queries."""

    contents: Contents
    system: LoopSystem
    duration: float
    max_frequency: float | None  # None if there are no inputs
    has_clock: bool  # whether anything depends on the time itself
    kind: ClassVar[str] = "stepping"
    usage: ClassVar[str] = USAGE

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def vectors(self) -> int:
        return self.system.vectors

    @property
    def parameters(self) -> Parameters:
        return self.system.scheme.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.system.output_names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.input_ranges.names

    @property
    def input_ranges(self) -> Parameters:
        return self.system.scheme.input_ranges

    @property
    def step(self) -> float:
        return self.system.scheme.step

    def simulate(
        self,
        points: Points,
        times: ArrayLike,
        inputs: Inputs | None = None,
        runs: Callable[..., LoopRuns] = LoopRuns,
    ) -> Run:
        values, scalar = self.parameters.to_values(points)
        schedule = self.system.scheme.schedule(values, times, inputs)
        own = runs(self.system, schedule, self._expand)
        run = Run(self, own, schedule.values, schedule.times, scalar=scalar and len(schedule) == 1)
        beyond = ~(self.input_ranges.limits[0] <= schedule.signals)
        beyond |= schedule.signals > self.input_ranges.limits[1]
        run.outside = run.outside | beyond.any(axis=(1, 2)).reshape(np.shape(run.outside))
        messages = self._misuse(schedule, beyond.any(axis=(0, 1)))
        if own.failed.any():
            messages.append(
                "Some runs have diverged, or Newton's method has failed in them, and their results "
                "are NaN from that step on. run.failed marks them; use problem.simulate there."
            )
        warn_of_query(self, values, "run", messages)
        return run

    def _misuse(self, schedule: Schedule, is_beyond: Array) -> list[str]:
        messages = [
            f"The input {each.name!r} goes from {signals.min():g} to {signals.max():g}, outside "
            f"its trained range [{each.low:g}, {each.high:g}], where the error estimate may be too "
            "small. run.outside marks those runs."
            for each, signals, flag in zip(
                self.input_ranges, schedule.signals.T, is_beyond, strict=True
            )
            if flag
        ]
        if self.has_clock and abs(schedule.grid[0]) > 1e-6 * self.step:
            messages.append(
                f"This run starts at its first time, {schedule.grid[0]:g}, and the model was "
                "trained on runs that start at 0. For later results of such a run, put 0 first."
            )
        signals = schedule.signals[: None if schedule.signals.strides[0] else 1]
        span, band = np.ptp(schedule.times), (self.duration, self.max_frequency or np.inf)
        return messages + band_warnings(*band, span, self.input_names, schedule.grid, signals)

    def _expand(self, schedule: Schedule, parts: dict[int, tuple[float, Array]]) -> Any:
        problem, basis = cast(Any, self.contents.linked()), self.contents.vectors(self.size)
        steps = {step: (weight, basis @ own) for step, (weight, own) in parts.items()}
        return problem.between(self.system.scheme).solution(schedule, steps)

    def truncated(self, size: int) -> Self:
        size = check_count("size", size)
        vectors = min(size + spare_for(size), self.vectors)
        return replace(self, system=self.system.truncated(size, vectors))

    def entries(self) -> Entries:
        system, scheme = self.system, self.system.scheme
        header: dict[str, Any] = {
            **{name: getattr(self, name) for name in ("duration", "max_frequency", "has_clock")},
            **{name: getattr(system, name) for name in ("size", "vectors", *_NUMBERS)},
            "variables": [asdict(each) for each in scheme.variables],
            "inputs": scheme.inputs,
            "step": scheme.step,
            "lift": system.lift.texts,
            "shares": system.shares.texts,
            "output_names": system.output_names,
        }
        arrays = {name: getattr(system, name) for name in _ARRAYS} | {"delays": scheme.delays}
        for name in ("residual", "outputs"):
            header[name], more = form_entries(getattr(system, name), name)
            arrays |= more
        return header, arrays | program_entries(scheme.updates, "updates")

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        variables = Parameters([Parameter(**entry) for entry in header["variables"]])
        lift, shares = (Coefficients(header[name], variables) for name in ("lift", "shares"))
        start = archive.array("start", (len(shares), None, None), REAL)
        (_, slots, state), names = start.shape, tuple(map(str, header["output_names"]))
        scheme = _scheme(header, archive, variables, slots)
        sizes = {"variables": len(variables), "state": state, "slots": slots}
        residual, outputs = (
            read_form(header[name], archive, name, **sizes) for name in ("residual", "outputs")
        )
        size, vectors = (check_count(f"its {name}", header[name]) for name in ("size", "vectors"))
        most = min(residual.loads.shape[1] - 1, state - len(lift))
        if not size <= vectors <= most or outputs.loads.shape[1] != len(names):
            raise ValueError("its forms do not fit its basis and its outputs")

        def positive(name: str) -> float:
            return check_number(f"its {name}", header[name], 1e-300, np.inf)

        system = LoopSystem(
            scheme=scheme,
            lift=lift,
            residual=residual,
            outputs=outputs,
            output_names=names,
            shares=shares,
            start=start,
            left=archive.array("left", (len(shares), None), REAL),
            gram=archive.array("gram", (state, state), REAL),
            levels=archive.array("levels", (state, None), REAL),
            size=size,
            vectors=vectors,
            **{name: positive(name) for name in _NUMBERS},
            spread=archive.array("spread", (len(names),), REAL),
        )
        frequency = positive("max_frequency") if scheme.inputs else None
        return cls(contents, system, positive("duration"), frequency, bool(header["has_clock"]))

    def describe(self) -> list[str]:
        form, band = self.system.residual, f"steps of {self.step:g} for {self.duration:g}"
        points = sum(len(rule.test) for rule in form.rules)
        terms = len(form.loads) + len(form.matrices) + len(form.tensors)
        lines = [f"a time loop, {terms} exact term(s), {points} quadrature point(s)", band]
        if self.input_names:
            lines.append(f"inputs: {self.input_ranges}, up to the frequency {self.max_frequency:g}")
        return lines


def _scheme(header: dict[str, Any], archive: Archive, variables: Parameters, slots: int) -> Scheme:
    operations, results = header["residual"]["operations"], (slots - 1) * slots
    scheme = Scheme(
        variables=variables,
        inputs=check_count("its number of inputs", header["inputs"], 0),
        delays=archive.array("delays", (None, 2), ("int64",)),
        step=check_number("its step", header["step"], 1e-300, np.inf),
        slots=check_count("its number of slots", slots),
        updates=read_program(operations, archive, "updates", results, (len(variables), 0, 0)),
    )
    first, (sources, lags) = scheme.time - scheme.inputs, scheme.delays.T
    if first < 0 or ((sources < first) | (sources > scheme.time) | (lags < 1)).any():
        raise ValueError("its inputs and its delays do not fit its variables")
    return scheme
