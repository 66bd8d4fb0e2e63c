"""What ``problem.simulate`` returns for a time loop."""

from typing import Any

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.threads import blas_threads
from fxprecond.stepping.model.scheme import Schedule
from fxprecond.stepping.problem.full_loop import full_steps
from fxprecond.stepping.problem.stepped import Stepped

#: The steps whose outputs are evaluated at once.
_AT_ONCE = 32


class OutputTable:
    """The outputs of a full loop's steps, which are evaluated a few at a time. Collective."""

    def __init__(self, problem: Stepped) -> None:
        self._problem, self._waiting = problem, list[tuple[Array, Array]]()
        self._rows = [np.empty((0, len(problem.outputs)))]

    def add(self, variables: Array, states: Array) -> None:
        self._waiting.append((variables, states))
        if len(self._waiting) == _AT_ONCE:
            self.table()

    def table(self) -> Array:
        """``(steps, outputs)``."""
        if self._waiting:
            values, states = map(np.array, zip(*self._waiting, strict=True))
            states = states.transpose(1, 0, 2)
            self._rows.append(
                self._problem.residual.outputs(values, states[..., 0], states[..., 1:])
            )
            self._waiting = []
        return np.vstack(self._rows)


class LoopRun:
    """The script's loop at one point, under some signals. It holds the solution at each time.

    Attributes:
        times: The times.
        outputs: Each output at each time.
    """

    def __init__(
        self, problem: Stepped, schedule: Schedule, accuracy: float, solver: dict[str, Any]
    ) -> None:
        self._problem, self._schedule, self._options = problem, schedule, (accuracy, solver)
        self.times, self._free = schedule.times, dict[int, Array]()
        table = schedule.at_times(self._run(set(schedule.kept.tolist()))[None])[0]
        self.outputs = dict(zip(problem.outputs, table.T, strict=True))

    def _run(self, wanted: set[int]) -> Array:
        problem, (accuracy, solver) = self._problem, self._options
        outputs, newton = OutputTable(problem), problem.newton(solver)
        last = max(wanted)
        with blas_threads(), newton:
            for step, variables, states, _ in full_steps(problem, newton, self._schedule, accuracy):
                if step in wanted:
                    self._free[step] = problem.free_part(states[:, :1])[:, 0]
                    outputs.add(variables, states)
                if step == last:
                    break
        return outputs.table()

    def reconstruct(self, time: float) -> Any:
        """The solution at any time. Far from the run's times, that runs it again. Collective."""
        with collective(self._problem.comm):
            weights = self._schedule.weights(time)
        check_same(self._problem.comm, "times", time)
        if missing := weights.keys() - self._free.keys():
            self._run(missing)
        steps = {step: (weight, self._free[step]) for step, weight in weights.items()}
        return self._problem.solution(self._schedule, steps)

    def __repr__(self) -> str:
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"LoopRun({span}, outputs {list(self.outputs)})"
