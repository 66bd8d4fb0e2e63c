"""The points that a model is trained and checked on, and which of them are worth reading."""

from dataclasses import replace

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.domain import rim_points
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import relative
from fxprecond.steady.build.error_measure import Gauge, Reading
from fxprecond.steady.build.growth import Growth
from fxprecond.steady.build.record import Record
from fxprecond.steady.build.tuning import AIM, RIM_SLACK, SAMPLE
from fxprecond.steady.model.equations import ReducedSystem

#: In ``Lessons.stale``: the point has been solved at, or has not been read yet.
_SPENT, _UNSEEN = -1.0, np.finfo(float).max


def ranking(scores: Array) -> Array:
    """Highest first. Round-off, and so the number of ranks, has no say in the order."""
    return np.argsort(-np.round(np.log(np.maximum(scores, 1e-300)), 3), kind="stable")


class Training:
    """The goal's points, those on the rim, and those that were added. Methods are collective.

    ``some`` is always an array of indices into ``values``.
    """

    gauge_type = Gauge

    def __init__(self, growth: Growth, goal: Goal, record: Record) -> None:
        self.growth, self.goal, self.record = growth, goal, record
        self._gauged: tuple[ReducedSystem, Array, Gauge] | None = None
        self._gather()

    def rim(self) -> Array:
        faces = min(len(self.goal.training) // 4, SAMPLE)
        return rim_points(self.growth.problem, faces, self.goal.seed, self.record.lessons.singular)

    def random_values(self, count: int, *stream: int) -> Array:
        return self.growth.problem.parameters.draw(count, self.goal.seed, *stream)

    def draw(self, count: int, stream: Stream) -> Array:
        """Points that this model has never seen."""
        self.record.learn(draws=self.record.lessons.draws + 1)
        return self.random_values(count, stream, self.record.lessons.draws)

    def _gather(self) -> None:
        given, lessons = self.goal.training, self.record.lessons
        parts = [given, self.rim() if self.goal.random else given[:0], lessons.extra]
        self.values = np.vstack(parts)
        self.on_rim = np.repeat([False, True, False], list(map(len, parts)))
        self.all = np.arange(len(self.values))
        self._worst = self.all[:0]
        stale = lessons.stale[: len(self.values)]
        self.record.learn(stale=np.append(stale, np.full(len(self.values) - len(stale), _UNSEEN)))

    def add(self, values: Array) -> None:
        self.record.learn(extra=np.vstack([self.record.lessons.extra, values]))
        self._gather()

    def step_inside(self, error: SingularError, on_rim: Array) -> None:
        """A singular point on the rim is no fault of the problem: move the rim off the ends."""
        if not on_rim.any():
            raise error
        lessons = self.record.lessons
        stale = lessons.stale[: len(self.goal.training)]
        self.record.learn(singular=lessons.singular + 1, stale=stale)
        self._gather()

    def read_at(self, system: ReducedSystem, values: Array, on_rim: Array | bool) -> Reading:
        whole, spread = self.growth.system(), self.record.spread
        if self._gauged is None or self._gauged[0] is not whole or self._gauged[1] is not spread:
            self._gauged = whole, spread, self.gauge_type(self.growth, self.goal, spread)
        slack = np.where(on_rim, RIM_SLACK, 1) * AIM / self.record.lessons.margin
        return self._gauged[2].read(system, values, slack)

    def read(self, system: ReducedSystem, some: Array) -> Reading:
        reading = self.read_at(system, self.values[some], self.on_rim[some])
        spent = self.record.lessons.stale[some] == _SPENT
        # The model is as good as it gets where it has the solution and is singular all the same.
        limited = reading.limited | (spent & np.isinf(reading.excess))
        return replace(reading, need=np.where(spent, 0, reading.need), limited=limited)

    def sweep(self, system: ReducedSystem) -> tuple[Array, Reading]:
        """Read the points that can be the worst.

        Errors fall as the basis grows, by and large. So a point is left out if its error, when it
        was last read, was under that of the present worst few.
        """
        stale, given = self.record.lessons.stale, len(self.goal.training)
        first = np.union1d(ranking(stale)[:SAMPLE], ranking(stale[:given])[: SAMPLE // 8])
        reading = self.read(system, first)
        worst = np.sort(reading.need[reading.need < np.inf])[-self.growth.batch :]
        rest = np.setdiff1d(np.flatnonzero(stale >= worst.min(initial=_UNSEEN)), first)
        some, reading = np.append(first, rest), reading + self.read(system, rest)
        self.note_worst(some, reading)
        return some, reading

    def remember(self, some: Array, reading: Reading, solved: Array) -> None:
        """Keep what was read, for later sweeps, and which points have been solved at."""
        stale = self.record.lessons.stale.copy()
        stale[some] = np.where(stale[some] == _SPENT, _SPENT, np.minimum(reading.need, _UNSEEN))
        stale[solved] = _SPENT
        self.record.learn(stale=stale)

    def note_worst(self, some: Array, reading: Reading) -> None:
        """The worst points join the sample, since a few hundred random ones seldom hold them."""
        self._worst = some[ranking(np.where(reading.limited, 0, reading.excess))[: SAMPLE // 16]]

    def hardest(self) -> Array:
        """Where a smaller answer is most likely to fail."""
        stale = self.record.lessons.stale
        return np.union1d(
            ranking(stale)[: SAMPLE // 4], np.flatnonzero(stale == _SPENT)[-SAMPLE // 4 :]
        )

    def sample(self) -> tuple[Array, int]:
        """Points that stand for all, and how many are random. The worst and the rim's follow."""
        given, rim = len(self.goal.training), np.flatnonzero(self.on_rim)
        added = self.all[given + len(rim) :][-SAMPLE // 4 :]
        typical = np.append(self.all[: min(given, SAMPLE)], added)
        others = np.union1d(rim[:: 2 * len(rim) // SAMPLE + 1], self._worst)
        return np.append(typical, np.setdiff1d(others, typical)), len(typical)

    def pockets(self, system: ReducedSystem, values: Array, reading: Reading) -> Array:
        """Points that the projection alone makes miss by far, sought from those that were read.

        Where P is poor, the preconditioned equations can be nearly singular in a pocket that few
        random points meet. The projection's loss rises towards it, so climb that.
        """
        parameters, starts = self.growth.problem.parameters, SAMPLE // 16
        for reach in 0.5 ** np.arange(1, 5):
            losses = np.where(reading.limited, 0, relative(reading.gaps, reading.tails))
            best = self.growth.agreed(ranking(losses)[:starts])
            centres = parameters.to_unit(values[best]).repeat(2 * SAMPLE // starts, axis=0)
            moves = parameters.to_unit(self.draw(len(centres), Stream.FRESH)) - 0.5
            near = parameters.from_unit(np.clip(centres + reach * moves, 1e-3, 1 - 1e-3))
            values = np.vstack([values[best], near])
            reading = reading[best] + self.read_at(system, near, False)
        is_lost = (reading.excess > RIM_SLACK) & (reading.gaps > 2 * reading.tails)
        return values[is_lost & ~reading.limited][:starts]

    def check_points(self, system: ReducedSystem) -> tuple[Array, int]:
        """Random points, and then the worst on the rim; and how many are random."""
        checks = self.goal.checks
        used = {row.tobytes() for row in (*self.growth.snapshots, *self.growth.factors)}
        unused = np.array([row.tobytes() not in used for row in self.values])
        if self.goal.random:
            rim = np.flatnonzero(self.on_rim & unused & (checks >= 5))
            reading = self.read(system, rim)
            solvable = reading.excess < np.inf
            rim = rim[solvable][ranking((reading.excess * reading.flaws)[solvable])][: checks // 5]
            return np.vstack([self.draw(checks, Stream.CHECK), self.values[rim]]), checks
        # The user's points are the law. Any that the model was not built from will do.
        order = np.argsort(self.draw(len(self.values), Stream.CHECK)[:, 0])
        values = self.values[order[unused[order]][:checks]]
        return values, len(values)
