"""The course of a small system's unknowns through one run, a stretch of times after another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.model.signals import real_numbers, resampled
from fxprecond.transient.model.first_order import solve_scaled
from fxprecond.transient.model.integrator import slopes_of
from fxprecond.transient.model.motion import Motion, Reading

#: The most steps whose states are held at once.
_STRETCH = 2**13


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive instants of a run. Its last one is the next stretch's first."""

    some: slice
    times: Array
    states: Array  # z
    signals: Array  # w, less its first values if the start is steady
    slopes: Array  # w' in the step before; at the start and after a jump, in the step that follows
    jumps: Array  # what w has just jumped by

    def read(self, reading: Reading) -> Array:
        """``(times, rows)``."""
        total = self.states @ reading.on_state.T
        given = self.signals, self.slopes, self.jumps
        for samples, matrix in zip(given, (*reading.on_signals[:2], reading.on_jump), strict=True):
            if matrix.any():
                total += samples @ matrix.T
        return total


class Trajectory:
    """Before the first time, x is zero and so are the signals ``(times, channels)``; or if
    ``steady``, they have always had their first values. May raise ``LinAlgError``.

    Attributes:
        rest: x before the first time.
    """

    def __init__(self, motion: Motion, times: Array, signals: Array, *, steady: bool) -> None:
        self.motion, self.times, self.signals, self.steady = motion, times, signals, steady
        self._origin, self.rest = signals[0] * steady, np.zeros(motion.size)
        if steady:
            self.rest = solve_scaled(motion.matrices[0], motion.loads[0] @ signals[:1].T)[:, 0]
        self._starts = [np.zeros(len(motion.integrator.matrix))]  # of the stretches met so far
        self._latest: Stretch | None = None

    def stretches(self) -> Iterator[Stretch]:
        return map(self._stretch, range(-(-(len(self.times) - 1) // _STRETCH)))

    def _stretch(self, number: int) -> Stretch:
        first = number * _STRETCH
        if self._latest is not None and self._latest.some.start == first:
            return self._latest
        for earlier in range(len(self._starts) - 1, number):
            self._stretch(earlier)
        some = slice(first, min(first + _STRETCH + 1, len(self.times)))
        times, signals = self.times[some], self.signals[some] - self._origin
        with np.errstate(all="ignore"):
            states = self.motion.integrator.states(times, signals, self._starts[number])
        self._starts[number + 1 : number + 2] = [states[-1].copy()]
        self._latest = Stretch(some, times, states, signals, *self._slopes_and_jumps(some))
        return self._latest

    def _slopes_and_jumps(self, some: slice) -> tuple[Array, Array]:
        around = np.clip(np.arange(some.start - 1, some.stop + 1), 0, len(self.times) - 1)
        times, signals = self.times[around], self.signals[around]
        slopes, is_sudden = slopes_of(times, signals), (times[1:-1] == times[:-2])[:, None]
        return np.where(is_sudden, slopes[1:], slopes[:-1]), is_sudden * np.diff(signals[:-1], 1, 0)

    @cached_property
    def growth(self) -> float:
        """The logarithm of what its least stable mode grows by, from the first time to the last."""
        self._stretch(0)  # whose exponentials spare most of the work
        with np.errstate(all="ignore"):
            return self.motion.integrator.growth(self.times[-1] - self.times[0])

    def positions(self, stretch: Stretch, rows: Array | None = None) -> Array:
        """x ``(times, size)``, or ``rows @ x``.

        The run's first is the start itself, before the signals jump to their first values. But
        algebraic unknowns have no start of their own, so a system with any begins after the jump.
        """
        reading = self.motion.position if rows is None else self.motion.position.mapped(rows)
        with np.errstate(all="ignore"):
            positions = stretch.read(reading)
        if not stretch.some.start and not self.motion.algebraic:
            positions[0] = 0
        return positions + (self.rest if rows is None else rows @ self.rest)

    def at(self, time: float) -> tuple[Array, Array]:
        """x and the signals at any time of the run, exactly. At a jump, those after it."""
        times, moment = self.times, real_numbers(time, "The time")
        slack = 4 * np.spacing(abs(times[[0, -1]]).max())
        ends = 1e-9 * np.diff(times[[0, 1, -2, -1]])[::2] + slack
        if moment.ndim or not times[0] - ends[0] <= moment <= times[-1] + ends[1]:
            raise Error(
                f"The time must be one number within the run, from {times[0]:g} to {times[-1]:g}; "
                f"it is {time}."
            )
        index = max(int(np.searchsorted(times, moment + slack, side="right")) - 1, 0)
        stretch = self._stretch(min(index, len(times) - 2) // _STRETCH)
        place, pair = index - stretch.some.start, slice(index, index + 2)
        if moment - times[index] <= slack or index == len(times) - 1:
            one = slice(place, place + 1)
            parts = (stretch.times, stretch.states, stretch.signals, stretch.slopes, stretch.jumps)
            instant = Stretch(slice(index, index + 1), *(part[one] for part in parts))
            return self.positions(instant)[0], self.signals[index]
        step = np.array([times[index], moment])
        signals = resampled(times[pair], self.signals[pair], step)
        changes, slopes = signals - self._origin, slopes_of(times[pair], self.signals[pair])
        state = self.motion.integrator.states(step, changes, stretch.states[place])[1:]
        instant = Stretch(slice(1, 2), step[1:], state, changes[1:], slopes, 0 * slopes)
        return self.positions(instant)[0], signals[1]
