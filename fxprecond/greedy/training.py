"""The points that a model is trained and checked on, and which of them are worth estimating."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.domain import INSETS, Domain
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.model.contents import GreedyState

#: Training aims at this share of a tolerance, which leaves room for the estimate's own error.
#: At 1, the 4 × 4 thermal block has errors of 1.13 tol.
AIM = 0.95
#: Corners may miss the tolerance by this factor: few queries come there, and holding them to it
#: would cost every query a larger basis: `films` would take 40% more vectors.
CORNER_SLACK = 2.0
#: In ``GreedyState.stale``: the point has been solved at, or has not been estimated yet.
_SPENT, _UNSEEN = -1.0, np.finfo(float).max


def ranking(scores: Array) -> Array:
    """Highest first. Round-off, and so the number of ranks, has no say in the order."""
    return np.argsort(-np.round(np.log(np.maximum(scores, 1e-300)), 3), kind="stable")


class Training:
    """The domain's points, its corners, and those that were added. Methods are collective.

    ``some`` is always an array of indices into ``values``.

    Args:
        estimate: The builder's.
        interrupted: Tells whether the user has asked to stop.
    """

    def __init__(
        self,
        goal: Goal,
        domain: Domain,
        state: GreedyState,
        estimate: Callable[[Array, Sizes, Array], Estimates],
        interrupted: Callable[[], bool],
    ) -> None:
        self.goal, self.domain, self.state = goal, domain, state
        self._estimate, self.interrupted = estimate, interrupted
        self._gather()

    def update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def _gather(self) -> None:
        given, state = self.domain.training, self.state
        has_corners = self.goal.random and state.singular < len(INSETS)
        corners = self.domain.corners(INSETS[state.singular]) if has_corners else given[:0]
        parts = [given, corners, state.extra]
        self.values = np.vstack(parts)
        self.is_corner = np.repeat([False, True, False], list(map(len, parts)))
        self.all = np.arange(len(self.values))
        #: Where the last sweep found the model worst. A few hundred random points seldom hold them,
        #: and `films` takes more vectors without.
        self._worst = self.all[:0]
        stale = state.stale[: len(self.values)]
        self.update(stale=np.append(stale, np.full(len(self.values) - len(stale), _UNSEEN)))

    def draw(self, count: int, stream: Stream) -> Array:
        """Points that this model has never seen."""
        self.update(draws=self.state.draws + 1)
        return self.domain.draw(count, stream, self.state.draws)

    def add(self, values: Array) -> None:
        self.update(extra=np.vstack([self.state.extra, values]), stalled=0)
        self._gather()

    def step_inside(self, error: SingularError, is_corner: Array) -> None:
        """A singular corner is no fault of the problem: move the corners off the ends."""
        if not is_corner.any():
            raise error
        stale = self.state.stale[: len(self.domain.training)]
        self.update(singular=self.state.singular + 1, stale=stale)
        self._gather()

    def estimate_at(
        self, values: Array, sizes: Sizes, is_corner: Array | bool = False
    ) -> Estimates:
        slack = np.where(is_corner, CORNER_SLACK, 1) * AIM / self.state.margin
        return self._estimate(values, sizes, np.broadcast_to(slack, len(values)))

    def estimate(self, some: Array, sizes: Sizes) -> Estimates:
        found = self.estimate_at(self.values[some], sizes, self.is_corner[some])
        spent = self.state.stale[some] == _SPENT
        # The model is as good as it gets where it has the solution and is singular all the same.
        limited = found.limited | (spent & np.isinf(found.excess))
        return replace(found, need=np.where(spent, 0, found.need), limited=limited)

    def sweep(self, sizes: Sizes, wanted: int) -> tuple[Array, Estimates]:
        """Estimate at the points that can be among the ``wanted`` worst.

        Errors fall as the basis grows, by and large. So a point is left out if its last error was
        under that of the present worst few. That halves the estimates of `patches` and `room`.
        """
        stale, given, count = self.state.stale, len(self.domain.training), self.domain.sample
        first = np.union1d(ranking(stale)[:count], ranking(stale[:given])[: count // 8])
        found = self.estimate(first, sizes)
        worst = np.sort(found.need[found.need < np.inf])[-wanted:]
        rest = np.setdiff1d(np.flatnonzero(stale >= worst.min(initial=_UNSEEN)), first)
        some, found = np.append(first, rest), found + self.estimate(rest, sizes)
        self._worst = some[ranking(np.where(found.limited, 0, found.excess))[: count // 16]]
        return some, found

    def remember(self, some: Array, estimates: Estimates, solved: Array) -> None:
        """Keep the estimates, for later sweeps, and which points have been solved at."""
        stale = self.state.stale.copy()
        stale[some] = np.where(stale[some] == _SPENT, _SPENT, np.minimum(estimates.need, _UNSEEN))
        stale[solved] = _SPENT
        self.update(stale=stale)

    def hardest(self) -> Array:
        """Where a smaller answer is most likely to fail."""
        stale, count = self.state.stale, self.domain.sample // 4
        return np.union1d(ranking(stale)[:count], np.flatnonzero(stale == _SPENT)[-count:])

    def sample(self) -> tuple[Array, int]:
        """Points that stand for all, and how many are random. The worst and corners follow."""
        given, count = len(self.domain.training), self.domain.sample
        corners = np.flatnonzero(self.is_corner)
        added = self.all[given + len(corners) :][-count // 4 :]
        typical = np.append(self.all[: min(given, count)], added)
        others = np.union1d(corners[:: 2 * len(corners) // count + 1], self._worst)
        return np.append(typical, np.setdiff1d(others, typical)), len(typical)

    def check_points(self, sizes: Sizes, used: Array) -> tuple[Array, int]:
        """Random points and the worst corners, none of them ``used``; and how many are random."""
        checks, keys = self.goal.checks, {row.tobytes() for row in used}
        unused = np.array([row.tobytes() not in keys for row in self.values])
        if self.goal.random:
            corners = np.flatnonzero(self.is_corner & unused & (checks >= 5))
            found = self.estimate(corners, sizes)
            solvable = found.excess < np.inf
            order = ranking((found.excess * found.effectivity)[solvable])
            worst = self.values[corners[solvable][order][: checks // 5]]
            return np.vstack([self.draw(checks, Stream.CHECK), worst]), checks
        # The user's points are the law. Any that the model was not built from will do.
        order = np.argsort(self.draw(len(self.values), Stream.CHECK)[:, 0])
        values = self.values[order[unused[order]][:checks]]
        return values, len(values)
