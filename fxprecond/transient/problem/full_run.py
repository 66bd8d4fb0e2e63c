"""What ``problem.simulate`` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.transient.model.timing import Timing
from fxprecond.transient.model.trajectory import Trajectory

#: The instants whose full solutions are held at once.
_HELD = 64


@dataclass(frozen=True, eq=False, repr=False)
class FullRun:
    """The full solution at one point, under some signals.

    Attributes:
        times: The times.
        outputs: Each output at each time.
    """

    times: Array
    _problem: AffineProblem
    _timing: Timing
    _value: Array
    _signals: Array
    _start: Array
    _basis: Array
    _change: Trajectory

    def __post_init__(self) -> None:
        _ = self.outputs  # now, while every rank is here

    @cached_property
    def outputs(self) -> dict[str, Array]:
        pieces = [self._problem.output_values(block, points) for _, block, points in self.pieces()]
        return {n: np.concatenate([each[n] for each in pieces]).real for n in self._problem.outputs}

    def reconstruct(self, time: float) -> Any:
        """The solution at any time of the run: a ``fem.Function`` or ``PETSc.Vec``. Collective."""
        with collective(self._problem.comm):
            position, change = self._change.at(time)
        check_same(self._problem.comm, "times", time)
        signals = change + (self._signals[0] - self._change.signals[0])
        point = self._timing.points(self._value, signals)[0]
        return self._problem.expand(self._start + self._basis @ position, point)

    def pieces(self) -> Iterator[tuple[slice, Array, Array]]:
        """A few instants at a time: which, their free unknowns, and their stationary points."""
        for first in range(0, len(self.times), _HELD):
            some = slice(first, first + _HELD)
            block = (self._change.positions[some] @ self._basis.T + self._start).T
            yield some, block, self._timing.points(self._value, self._signals[some])

    def __repr__(self) -> str:
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"FullRun({span}, outputs {list(self.outputs)})"
