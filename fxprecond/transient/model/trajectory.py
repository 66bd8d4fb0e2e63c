"""The course of a small system's unknowns through one run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.model.signals import real_numbers, resampled
from fxprecond.transient.model.integrator import Course
from fxprecond.transient.model.motion import Motion


@dataclass(frozen=True, eq=False)
class Trajectory:
    motion: Motion
    times: Array
    signals: Array  # (times, channels)
    steady: bool

    @cached_property
    def _solved(self) -> Course:
        with np.errstate(all="ignore"):
            return self.motion.states(self.times, self.signals, steady=self.steady)

    @property
    def states(self) -> Array:
        return self._solved.states

    @property
    def growth(self) -> float:
        """The logarithm of what its least stable mode grows by, from the first time to the last."""
        with np.errstate(all="ignore"):
            return self._solved.growth()

    @cached_property
    def positions(self) -> Array:
        """``(times, size)``."""
        with np.errstate(all="ignore"):
            return self.motion.positions(self.states, self.signals, steady=self.steady)

    def at(self, time: float) -> tuple[Array, Array]:
        """The position and the signals at any time of the run, exactly."""
        times, moment = self.times, real_numbers(time, "The time")
        slack = 1e-9 * np.diff(times).min() + 4 * np.spacing(abs(times).max())
        if moment.ndim or not times[0] - slack <= moment <= times[-1] + slack:
            raise Error(
                f"The time must be one number within the run, from {times[0]:g} to {times[-1]:g}; "
                f"it is {time}."
            )
        index = int(np.searchsorted(times, moment + slack, side="right")) - 1
        if moment - times[index] <= slack:
            return self.positions[index], self.signals[index]
        step = np.array([times[index], moment])
        signals = resampled(times, self.signals, step)
        state = self.motion.advance(step, signals, self.states[index]).states[-1:]
        return self.motion.positions(state, signals[-1:], steady=True)[0], signals[-1]
