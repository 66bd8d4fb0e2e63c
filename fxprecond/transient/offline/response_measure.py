"""Errors on the contour, measured against the responses that signals draw."""

from dataclasses import replace

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import relative
from fxprecond.steady.model.equations import ReducedSystem, Solved
from fxprecond.steady.offline.error_measure import ErrorMeasure
from fxprecond.steady.offline.growth import Growth
from fxprecond.transient.offline.real_growth import RealGrowth


class ResponseMeasure(ErrorMeasure):
    def __init__(self, growth: Growth, goal: Goal, training: Array) -> None:
        super().__init__(growth, goal, training)
        assert isinstance(growth, RealGrowth)
        self._scales = growth.scales

    def scales(self, values: Array, solved: Solved) -> Array:
        return self._scales(values, solved.finer)

    def estimate(
        self, system: ReducedSystem, spread: Array, values: Array, slack: Array
    ) -> Estimates:
        """The estimates are relative to the scales too. At its own frequency, a response may be
        next to nothing."""
        found = super().estimate(system, spread, values, slack)
        with np.errstate(invalid="ignore"):
            errors = relative(found.excess * found.allowed, found.scales)
        return replace(found, relative=np.fmin(errors, found.relative))
