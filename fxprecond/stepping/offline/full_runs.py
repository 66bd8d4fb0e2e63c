"""The runs that a build makes in full, and what it keeps of them."""

import time
from collections.abc import Iterator

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.stepping.model.loop_model import LoopModel
from fxprecond.stepping.model.scheme import Schedule, Scheme
from fxprecond.stepping.offline.run_domain import schedule_of
from fxprecond.stepping.offline.snapshots import RunSnapshots
from fxprecond.stepping.problem.full_loop import FullStep, full_steps
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: The steps of a run whose states are kept, and those at which its error is looked at.
_SAMPLED, _WATCHED = 48, 160
#: The first steps are always among them: they differ most from the rest.
_FIRST = 4


class FullRuns:
    """Every method is collective.

    Attributes:
        sampled: The steps, after the start, whose states the ``snapshots`` keep.
        count: The runs so far.
        seconds: The least time of one.
        middle: The first run's step at half of the duration.
    """

    def __init__(
        self,
        problem: LoopProblem,
        newton: FullNewton,
        scheme: Scheme,
        band: tuple[float, float | None],
        level: float,
        seed: int,
    ) -> None:
        self._problem, self._newton, self._scheme, self._frequency = (
            problem,
            newton,
            scheme,
            band[1],
        )
        self._grid = scheme.grid(0, band[0])
        self.steps, self.count, self.seconds = len(self._grid) - 1, 0, np.inf
        self.sampled = _some_steps(self.steps, _SAMPLED, seed)
        self._watched = np.append(0, _some_steps(self.steps, _WATCHED, seed))
        rows = len(problem.residual.constraints.free)
        self.snapshots = RunSnapshots(
            problem.metric, rows, scheme.slots, problem.copies, level, len(problem.shares)
        )
        self.middle: FullStep | None = None

    @property
    def accuracy(self) -> float:
        return float(np.clip(0.05 * self.snapshots.level, 1e-10, 5e-4))

    def schedule(self, points: Array, *, sampled: bool = False) -> Schedule:
        """Its kept steps are those that are watched, or those that are sampled."""
        found = schedule_of(self._scheme, points, self._grid, self._frequency)
        times = self._grid[self.sampled if sampled else self._watched]
        return Schedule(found.scheme, found.values, found.signals, found.grid, times)

    def run(self, point: Array, *, is_taken: bool = True) -> Iterator[FullStep]:
        """Each step of the full loop, which is recorded on its way."""
        began, schedule = time.monotonic(), self.schedule(point[None])
        steps = full_steps(self._problem, self._newton, schedule, self.accuracy)
        yield from self._recorded(point, steps, is_exact=True, is_taken=is_taken)
        self.count, self.seconds = self.count + 1, min(self.seconds, time.monotonic() - began)

    def _recorded(
        self, point: Array, steps: Iterator[FullStep], **flags: bool
    ) -> Iterator[FullStep]:
        snapshots, free, sampled = (
            self.snapshots,
            self._problem.free_part,
            set(self.sampled.tolist()),
        )
        record = snapshots.begin(point, free((first := next(steps)).states), **flags)
        yield first
        try:
            for now in steps:
                snapshots.add(record, free(now.states), now.scale, is_sampled=now.step in sampled)
                if self.middle is None and 2 * now.step >= self.steps:
                    self.middle = now
                yield now
        except SingularError:
            snapshots.records.remove(record)
            raise
        snapshots.flush(record)

    def recall(self, earlier: LoopModel, point: Array) -> None:
        """Record an earlier model's finer run in place of a full one."""
        problem, schedule = self._problem, self.schedule(point[None])
        basis, comm = earlier.contents.vectors(earlier.vectors), problem.comm

        def steps() -> Iterator[FullStep]:
            states = problem.start_at(schedule.variables(0)[0])
            others = states[:, 1:]
            for step, variables, now in earlier.system.steps(schedule):
                z, scale = comm.bcast((now.states[0, 0, : earlier.vectors], float(now.scales[0])))
                if np.isnan(z).any():
                    raise SingularError("The earlier model's run has failed.")
                if step:
                    states = np.column_stack([problem.whole(schedule, step, basis @ z), others])
                    others = states @ self._scheme.mixing(variables)[0].T
                yield FullStep(step, variables[0], states, scale)

        with np.errstate(all="ignore"):
            for _ in self._recorded(point, steps(), is_exact=False, is_taken=True):
                pass


def _some_steps(steps: int, most: int, seed: int) -> Array:
    """Spread over the run, but not evenly, which could keep in step with a vibration."""
    if steps <= most:
        return np.arange(1, steps + 1)
    edges = np.linspace(_FIRST, steps - 1, most - _FIRST)
    luck = np.random.default_rng([seed, Stream.SNAPSHOTS]).random(len(edges) - 1)
    inner = np.ceil(edges[:-1] + luck * np.diff(edges)).astype(int)
    return np.unique([*range(1, _FIRST + 1), *inner, steps])
