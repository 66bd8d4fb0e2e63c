"""What the full loop and the reduced one share: the steps, the variables and the updates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.model.signals import Inputs, checked_times, resampled, sampled
from fxprecond.nonlinear.model.program import Program

#: A time within this share of a step from a step's end is that end.
NEAR = 1e-6
#: More steps than this are a mistake in the units.
MOST_STEPS = 10**7


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    """After each step, slot k + 1 takes ``Σ_j updates[k, j] · slot j``. Slot 0 is the solution."""

    #: The parameters, the inputs, the time, and then earlier values of inputs or of the time.
    variables: Parameters
    inputs: int
    delays: Array  # (those last, 2): the variable that each repeats, and how many steps later
    step: float
    slots: int
    updates: Program  # of the variables: (slots − 1) × slots results

    @cached_property
    def time(self) -> int:
        """Its place among the variables."""
        return len(self.variables) - len(self.delays) - 1

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(list(self.variables)[: self.time - self.inputs], may_be_empty=True)

    @cached_property
    def input_ranges(self) -> Parameters:
        own = list(self.variables)[self.time - self.inputs : self.time]
        return Parameters(own, may_be_empty=True)

    def between(self, start: float, end: float) -> Self:
        """With this range of the time."""
        clocks = {self.time, *(self.time + 1 + np.flatnonzero(self.delays[:, 0] == self.time))}
        ranges = (
            replace(each, low=start, high=end) if index in clocks else each
            for index, each in enumerate(self.variables)
        )
        return replace(self, variables=Parameters(ranges))

    def grid(self, start: float, end: float) -> Array:
        """The start, and the ends of the steps that reach ``end``."""
        if (count := (end - start) / self.step) > MOST_STEPS:
            raise Error(
                f"From {start:g} to {end:g} there are {count:.2g} steps of {self.step:g}. Check "
                "the units of the times and of step=."
            )
        return start + self.step * np.arange(max(int(np.ceil(count - NEAR)), 1) + 1)

    def mixing(self, variables: Array) -> Array:
        """The updates ``(runs, slots − 1, slots)``."""
        table = self.updates.table((len(variables),), variables.T).T
        return table.reshape(len(variables), self.slots - 1, self.slots)

    def schedule(self, values: Array, times: ArrayLike, inputs: Inputs | None) -> "Schedule":
        """From the user's times and signals. A function of time is called at the steps' ends."""
        times, names = checked_times(times), self.input_ranges.names
        grid, given = self.grid(times[0], times[-1]), {} if inputs is None else inputs
        if not hasattr(given, "keys"):
            sampled(given, names, times)
        functions = {name: given[name] for name in given if callable(given[name])}
        samples = sampled({**given, **dict.fromkeys(functions, 0)}, names, times)[..., :-1]
        signals, slack = samples, NEAR * self.step
        if not _are_steps(times, grid, self.step):
            # A step that ends at a jump has the value from before it, whatever the rounding.
            nearest = times[np.minimum(times.searchsorted(grid - slack), len(times) - 1)]
            ends = np.where(nearest < grid + slack, nearest, grid)
            signals = np.array([resampled(times, each, ends) for each in samples])
        if functions:
            called = sampled(dict.fromkeys(names, 0) | functions, names, grid)[..., :-1]
            if len({len(signals), len(called)} - {1}) > 1:
                raise Error("The inputs have different numbers of rows. Make them equal.")
            signals = signals + called
        if len(signals) != 1 and len(values) not in (1, len(signals)):
            raise Error(
                f"There are {len(values)} points, and {len(signals)} rows of samples. Give one "
                "row for all points, or one for each."
            )
        if len(values) != len(signals):
            count = len(values) if len(signals) == 1 else len(signals)
            values, signals = (np.broadcast_to(x, (count, *x.shape[1:])) for x in (values, signals))
        return Schedule(self, values, signals, grid, times)


def _are_steps(times: Array, grid: Array, step: float) -> bool:
    """As they usually are. To interpolate would take a short compiled run half of its time."""
    return len(times) == len(grid) and bool(abs(times - grid).max() < NEAR * step)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Some runs, with the same steps. Step 0 is the start."""

    scheme: Scheme
    values: Array  # (runs, parameters)
    signals: Array  # (runs, steps + 1, inputs)
    grid: Array  # (steps + 1,)
    times: Array  # at which results are wanted

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, some: Any) -> Self:
        return replace(self, values=self.values[some], signals=self.signals[some])

    def at_every_step(self) -> Self:
        return replace(self, times=self.grid)

    def variables(self, step: int) -> Array:
        """``(runs, variables)``. Before the start, an earlier value is that at the start."""
        scheme, first = self.scheme, self.values.shape[1]
        found = np.empty((len(self), len(scheme.variables)))
        found[:, :first], found[:, first : scheme.time] = self.values, self.signals[:, step]
        found[:, scheme.time] = self.grid[step]
        for place, (source, lag) in enumerate(scheme.delays, scheme.time + 1):
            then = max(step - lag, 0)
            is_time = source == scheme.time
            found[:, place] = self.grid[then] if is_time else self.signals[:, then, source - first]
        return found

    def every_variable(self) -> Array:
        """``(steps × runs, variables)``."""
        return np.vstack([self.variables(step) for step in range(len(self.grid))])

    def around(self, times: Array) -> tuple[Array, Array, Array]:
        """The steps before and after each time, and the share of the second. At a step, both are
        that step."""
        places = (times - self.grid[0]) / self.scheme.step
        places = np.where(abs(places - places.round()) <= NEAR, places.round(), places)
        places = np.clip(places, 0, len(self.grid) - 1)
        return np.floor(places).astype(int), np.ceil(places).astype(int), places % 1

    @cached_property
    def kept(self) -> Array:
        """The steps that the results need, in order."""
        if _are_steps(self.times, self.grid, self.scheme.step):
            return np.arange(len(self.grid))
        return np.union1d(*self.around(self.times)[:2])

    def at_times(self, table: Array) -> Array:
        """``(runs, kept, ...)`` as ``(runs, times, ...)``, linear between the steps."""
        if _are_steps(self.times, self.grid, self.scheme.step):
            return table.copy()
        before, after, share = self.around(self.times)
        found, between = table[:, self.kept.searchsorted(before)], np.flatnonzero(share)
        share = share[between].reshape(-1, *[1] * (table.ndim - 2))
        later = table[:, self.kept.searchsorted(after[between])]
        found[:, between] = (1 - share) * found[:, between] + share * later
        return found

    def weights(self, time: float) -> dict[int, float]:
        """The steps whose sum is the solution at one time of the user's."""
        first, last, slack = self.times[0], self.times[-1], NEAR * self.scheme.step
        if not (isinstance(time, float | int | np.number) and -slack <= time - first) or (
            time > last + slack
        ):
            raise Error(f"The time must be a number from {first:g} to {last:g}; it is {time!r}.")
        [before], [after], [share] = self.around(np.array([time], float))
        return {int(after): float(share)} | {int(before): float(1 - share)}
