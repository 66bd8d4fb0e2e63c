"""The decisions of ``reduce``: where to solve, what to make of a check, and when to stop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameters
from fxprecond.inverse.greedy import companions, greedy
from fxprecond.model.contents import Lessons
from fxprecond.model.report import Step
from fxprecond.reduction.factor_policy import FINAL, STEERING, FactorPolicy
from fxprecond.reduction.growth import Growth
from fxprecond.reduction.verdict import POOR, Verdict, judge

#: Fresh points may miss the tolerance this often.
_MISSES = 0.01
#: Checks that a model may fail in a row.
_PATIENCE = 5
#: How far inside the ranges a corner is taken, as a fraction of each.
_INSET = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """The user's arguments, checked."""

    tol: float
    max_size: int
    training: Array
    random: bool  # whether the training points are draws, so that more can be drawn
    checks: int
    seed: int

    def corners(self, parameters: Parameters) -> Array:
        """Users try the corners of the ranges, which random points never reach.

        These stop just short of them, as an operator may well be singular at the end of a range.
        """
        sides = np.unique(parameters.to_unit(self.training[:256]) > 0.5, axis=0)
        corners = parameters.from_unit(np.where(sides, 1 - _INSET, _INSET))
        return corners if self.random else corners[:0]


class Search:
    """Every method is collective, and every rank takes the same decisions.

    Args:
        growth: The model under construction. It has at least one factorization.
        goal: What to reach.
        lessons: What earlier steps have learnt.
        history: The earlier steps.
        began: The monotonic time at which this run began.
        on_sweep: Called after each sweep, when all that a resumed run needs is in this object.
        on_check: Called after each check.
        interrupted: Whether the user has asked to stop.
    """

    def __init__(
        self,
        growth: Growth,
        goal: Goal,
        lessons: Lessons,
        history: list[Step],
        began: float,
        on_sweep: Callable[["Search"], None],
        on_check: Callable[["Search"], None],
        interrupted: Callable[[], bool],
    ) -> None:
        self.growth, self.goal, self.lessons, self.history = growth, goal, lessons, history
        self.verdict: Verdict | None = None
        #: The worst misfit that was left when factorizations were last added.
        self.misfit = 0.0
        self._on_sweep, self._on_check, self._interrupted = on_sweep, on_check, interrupted
        self._began = began - (history[-1].seconds if history else 0)
        self._stalled = False

    @property
    def _training(self) -> Array:
        return np.vstack([self.goal.training, self.lessons.extra])

    @property
    def _target(self) -> float:
        return self.goal.tol / self.lessons.margin

    @property
    def _policy(self) -> FactorPolicy:
        return FactorPolicy(self.growth, self.lessons.strictness)

    def run(self) -> str:
        """Build the model. Returns the reason for stopping."""
        while True:
            reason = self._grow_basis()
            if reason == "interrupted":
                return reason
            factors = len(self.growth.factors)
            corners = self.goal.corners(self.growth.problem.parameters)
            self.misfit = self._policy.top_up(self._training, corners, self._interrupted)
            if len(self.growth.factors) > factors:
                continue
            if reason == "tolerance" and self._misses_fresh_points():
                continue
            if self._interrupted():
                return "interrupted"
            if ending := self._check(reason):
                return ending

    def _grow_basis(self) -> str:
        for estimates in greedy(self._sweep, self._add_snapshots):
            self._on_sweep(self)
            if self._interrupted():
                return "interrupted"
            if estimates.max() <= self._target:
                return "tolerance"
            if self._stalled or estimates.max() <= 4 * self._noise():
                return "round-off"
            if self.growth.size >= self.goal.max_size:
                return "max_size"
        raise AssertionError

    def _sweep(self) -> Array:
        self._swept = self.growth.sweep(self._training)
        worst = float(self._swept.estimates.max())
        seconds = self.growth.agreed(time.monotonic() - self._began)
        self.history.append(Step(self.growth.size, len(self.growth.factors), worst, seconds))
        return self._swept.estimates

    def _noise(self) -> float:
        """The model is exact at its snapshots, so what it estimates there is round-off."""
        estimates = self.growth.sweep(self.growth.snapshots).estimates
        # A snapshot whose own reduced system is nearly singular says nothing about the others.
        return float(estimates[estimates < 1e-6].max(initial=1e-16))

    def _add_snapshots(self, worst: int) -> None:
        growth = self.growth
        count = min(growth.batch, max(growth.size, 1), self.goal.max_size - growth.size)
        chosen = companions(worst, self._swept.errors, count, self._target)
        values = self._training[self.growth.agreed(chosen)]
        keep = self._policy.worth_keeping(values, FINAL if self.lessons.wary else STEERING)
        size, factors = growth.size, len(growth.factors)
        errors, effectivities = growth.add_snapshots(values, keep)
        self.history[-1] = replace(self.history[-1], error=float(errors[0]))
        poor = (effectivities < 1 / POOR) | (effectivities > POOR)
        self._stalled = growth.size == size and len(growth.factors) <= factors
        self.lessons = replace(self.lessons, wary=bool(poor.any()))

    def _draw(self, count: int, stream: Stream) -> Array:
        self.lessons = replace(self.lessons, draws=self.lessons.draws + 1)
        parameters = self.growth.problem.parameters
        return parameters.draw(count, self.goal.seed, stream, self.lessons.draws)

    def _train_on(self, values: Array) -> None:
        self.lessons = replace(self.lessons, extra=np.vstack([self.lessons.extra, values]))

    def _misses_fresh_points(self) -> bool:
        """Whether the training points were too few. If so, those that missed now join them."""
        if not self.goal.random:
            return False
        fresh = self._draw(1000, Stream.FRESH)
        missed = self.growth.sweep(fresh).estimates > max(self._target, 4 * self._noise())
        if missed.mean() > _MISSES:
            self._train_on(fresh[missed])
        return bool(missed.mean() > _MISSES)

    def _check_points(self) -> Array:
        if self.goal.random:
            return self._draw(self.goal.checks, Stream.CHECK)
        # The user's points are the law. Any that the model was not built from will do.
        used = {row.tobytes() for row in (*self.growth.snapshots, *self.growth.factors)}
        training = self.goal.training
        shuffled = training[np.argsort(self._draw(len(training), Stream.CHECK)[:, 0])]
        return shuffled[[row.tobytes() not in used for row in shuffled]][: self.goal.checks]

    def _check(self, reason: str) -> str | None:
        """Compare with full solves. Returns the reason to stop, or mends the model and goes on."""
        values = self._check_points()
        if not len(values):
            return reason
        growth, lessons = self.growth, self.lessons
        self.verdict = verdict = self.growth.agreed(
            judge(growth, values, self.goal.tol, self._noise())
        )
        self.history[-1] = replace(self.history[-1], checked=verdict.check.worst_error)
        self._on_check(self)
        missed = verdict.missed if reason == "tolerance" else np.zeros(len(values), bool)
        helped = verdict.misjudged.copy()
        helped[helped] = self._policy.worth_keeping(values[helped], 0)
        missed = missed & (np.cumsum(missed) <= self.goal.max_size - growth.size)
        if lessons.failures + 1 >= _PATIENCE or not (missed | helped).any():
            if reason == "tolerance" and verdict.missed.mean() > 0.05:
                return "check" if growth.size < self.goal.max_size else "max_size"
            return reason
        self.verdict = None
        self._learn(verdict, missed, helped)
        if missed.any():
            growth.add_snapshots(values[missed], helped[missed])
        if (helped & ~missed).any():
            growth.add_factors(values[helped & ~missed])
        return None

    def _learn(self, verdict: Verdict, missed: Array, helped: Array) -> None:
        """Where one random point in a few fails, many more do: ask more of the whole model."""
        lessons = self.lessons
        strictness, margin = lessons.strictness, lessons.margin
        if helped.any():
            reached = self.growth.misfits(self._training).max()
            strictness = 1.4 * max(strictness, FINAL / reached)
        if (missed & ~helped).sum() > 1:
            margin = max(1.2 * margin, verdict.underestimates[missed & ~helped].max())
        self.lessons = replace(
            lessons, failures=lessons.failures + 1, strictness=strictness, margin=min(margin, 1e4)
        )
