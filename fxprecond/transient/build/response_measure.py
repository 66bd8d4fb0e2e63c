"""Errors on the contour, measured against the responses that signals draw."""

from dataclasses import replace

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.steady.model.equations import ReducedSystem, Solved
from fxprecond.model.stacks import relative
from fxprecond.steady.build.error_measure import Gauge, Reading
from fxprecond.greedy.goal import Goal
from fxprecond.steady.build.growth import Growth
from fxprecond.transient.build.real_growth import RealGrowth


class ResponseGauge(Gauge):
    def __init__(self, growth: Growth, goal: Goal, spread: Array) -> None:
        super().__init__(growth, goal, spread)
        assert isinstance(growth, RealGrowth)
        self._scales = growth.scales

    def scales(self, values: Array, solved: Solved) -> Array:
        return self._scales(values, solved.finer)

    def read(self, system: ReducedSystem, values: Array, slack: Array | float = 1.0) -> Reading:
        """The estimates are relative to the scales too. At its own frequency, a response may be
        next to nothing."""
        reading = super().read(system, values, slack)
        with np.errstate(invalid="ignore"):
            estimates = relative(reading.excess * reading.allowed, reading.scales)
        return replace(reading, estimates=np.fmin(estimates, reading.estimates))
