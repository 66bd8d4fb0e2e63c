"""What ``problem.simulate`` returns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameters
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.transient.model.timing import Timing
from fxprecond.transient.model.trajectory import Trajectory

#: The instants whose full solutions are held at once.
_HELD = 64


class FullRun:
    """The full solution at one point, under some signals.

    Attributes:
        times: The times.
        outputs: Each output at each time.
    """

    def __init__(
        self,
        laplace: AffineProblem,
        timing: Timing,
        parameters: Parameters,
        value: Array,
        signals: Array,
        start: Array,
        basis: Array,
        change: Trajectory,
    ) -> None:
        """The free unknowns are ``start + basis @ change``. Collective."""
        self.times, self._laplace, self._timing = change.times, laplace, timing
        self._value, self._signals = value, signals
        self._start, self._basis, self._change = start, basis, change
        pieces = [laplace.output_values(block, points) for _, block, points in self.pieces()]
        self.outputs = {n: np.concatenate([y[n] for y in pieces]).real for n in laplace.outputs}
        #: For each linear output, its row on the basis, and that on the channels.
        self._rows: dict[str, tuple[Array, Array]] = {}
        for name, y in laplace.outputs.items():
            on_solution = blocks.column_norms(laplace.comm, y.vectors) > 0
            if not y.quadratic and timing.is_linear(y.coefficients, on_solution, parameters):
                rest = y.coefficients(timing.points(value, np.zeros(timing.channels))).real
                shares = y.coefficients(timing.each_channel(value)).real - rest
                row = blocks.inner(laplace.comm, basis, y.vectors).real @ rest[0]
                self._rows[name] = row, shares @ y.constants.real

    @cached_property
    def rates(self) -> dict[str, Array]:
        """The first derivative in time of each linear output."""
        return {name: self._derivative(*rows, 1) for name, rows in self._rows.items()}

    @cached_property
    def accelerations(self) -> dict[str, Array]:
        """The second derivative in time of each linear output."""
        return {name: self._derivative(*rows, 2) for name, rows in self._rows.items()}

    def _derivative(self, row: Array, direct: Array, order: int) -> Array:
        motion, result = self._change.motion, np.empty(len(self.times))
        reading = motion.position.mapped(row[None])
        reading.on_signals[0] += direct
        reading = motion.derivative(reading, order)
        for stretch in self._change.stretches():
            result[stretch.some] = stretch.read(reading)[:, 0]
        return result

    def reconstruct(self, time: float) -> Any:
        """The solution at any time of the run: a ``fem.Function`` or ``PETSc.Vec``. Collective."""
        with collective(self._laplace.comm):
            position, change = self._change.at(time)
        check_same(self._laplace.comm, "times", time)
        signals = change + (self._signals[0] - self._change.signals[0])
        point = self._timing.real_point(self._timing.points(self._value, signals)[0])
        return self._laplace.expand(self._start + self._basis @ position, point)

    @property
    def start(self) -> tuple[Array, Array]:
        """The free unknowns before the run, and their stationary point, as in ``pieces``."""
        return self._start[:, None], self._timing.points(self._value, self._signals[0])

    def pieces(self) -> Iterator[tuple[slice, Array, Array]]:
        """A few instants at a time: which, their free unknowns, and their stationary points."""
        for stretch in self._change.stretches():
            positions, offset = self._change.positions(stretch), stretch.some.start
            for first in range(int(offset > 0), len(positions), _HELD):
                block = (positions[first : first + _HELD] @ self._basis.T + self._start).T
                some = slice(offset + first, offset + first + block.shape[1])
                yield some, block, self._timing.points(self._value, self._signals[some])

    def __repr__(self) -> str:
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"FullRun({span}, outputs {list(self.outputs)})"
