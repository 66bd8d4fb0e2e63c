"""The decisions of ``reduce``: where to solve, what to make of a check, and when to stop."""

import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pivoting import companions, worst
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.checks import Verdict, judge
from fxprecond.greedy.training import Training, ranking
from fxprecond.model.report import Step
from fxprecond.steady.build.error_measure import Reading
from fxprecond.steady.build.factor_policy import FactorPolicy
from fxprecond.steady.build.projection_choice import reconsider
from fxprecond.steady.build.tuning import FLAW, MISSES, PATIENCE, REVIEWS, SAMPLE, STEERING
from fxprecond.steady.model.equations import ReducedSystem, spare_for


@dataclass(frozen=True)
class Listeners:
    on_sweep: Callable[["Search"], None]  # called when the record holds all for a checkpoint
    on_step: Callable[["Search"], None]  # called when the last step of the history has changed
    interrupted: Callable[[], bool]  # whether the user has asked to stop


class Search:
    """Every method is collective, and every rank takes the same decisions.

    Args:
        training: The points, with the goal, the record, and a model that has at least one factor.
        began: The monotonic time at which this run began.
        listeners: Who hears of it.
    """

    def __init__(self, training: Training, began: float, listeners: Listeners) -> None:
        self.training, self._listeners = training, listeners
        self.growth, self.goal, self.record = training.growth, training.goal, training.record
        #: The model as it stands.
        self.system = self.growth.system()
        self.verdict: Verdict | None = None
        #: The flaw that was left when factors were last added.
        self.flaw = 1.0
        self._began = began - (self.record.history[-1].seconds if self.record.history else 0)

    @property
    def seconds(self) -> float:
        return self.growth.agreed(time.monotonic() - self._began)

    @property
    def _is_exhausted(self) -> bool:
        return self.record.lessons.stalled >= PATIENCE

    @property
    def _room(self) -> int:
        most = self.goal.max_size + spare_for(self.goal.max_size)
        return 0 if self._is_exhausted else most - self.growth.vectors

    @property
    def _may_cut(self) -> bool:
        """The snapshots that mended a check's misses are the last ones, and have to stay."""
        return self.record.lessons.margin == 1

    @property
    def _policy(self) -> FactorPolicy:
        return FactorPolicy(self.training, self._listeners.interrupted)

    def run(self) -> str:
        """Build the model. Returns the reason for stopping."""
        interrupted = self._listeners.interrupted
        while not self._grow_basis():
            if self._changes_projection(final=True):
                continue
            self.flaw = self._policy.top_up(self.record.lessons.strictness)
            self.system = self.growth.system()
            if interrupted():
                break
            reason = self._settle()
            if reason is None or (reason == "tolerance" and self._misses_fresh_points()):
                continue
            # Outputs' estimates widen with fewer spare vectors, and would break their tolerances.
            if self._may_cut and not self.goal.output_tol:
                self.system = self._policy.with_fewest_spare(self.system)
            if interrupted():
                break
            if ending := self._check(reason):
                return "interrupted" if interrupted() else ending
        return "interrupted"

    def _grow_basis(self) -> bool:
        """Add snapshots until the worst points pass. Returns whether the user has interrupted."""
        while True:
            self.system = self.growth.system()
            some, reading = self.training.sweep(self.system)
            self.record.history.append(self._step(some, reading))
            self._listeners.on_sweep(self)
            if self._listeners.interrupted():
                return True
            # More factors will mend where the preconditioned projection is far from the best.
            is_enough = reading.passes or (not self.growth.is_galerkin and reading.could_pass)
            if is_enough or self._room <= 0:
                return False
            self._add_snapshots(some, reading)

    def _step(self, some: Array, reading: Reading) -> Step:
        estimate = float(reading.estimates[~self.training.on_rim[some]].max(initial=0))
        return Step(self.system.size, len(self.growth.factors), estimate, self.seconds)

    def _add_snapshots(self, some: Array, reading: Reading) -> None:
        growth, training, before = self.growth, self.training, self.growth.vectors
        count, failed = min(growth.batch, self._room), np.isinf(reading.need)
        chosen = np.flatnonzero(failed)[: (count + 1) // 2].tolist()
        need = np.where(failed, 0, reading.need)
        if need.any() and len(chosen) < count:
            # Snapshots are wanted as spare vectors long after the finer solution has passed.
            chosen += companions(worst(need), reading.sketches, count - len(chosen), 0)
        places = np.array(growth.agreed(chosen), int)
        if len(places):
            try:
                errors = growth.add_snapshots(
                    training.values[some[places]], reading[places].allowed
                )
            except SingularError as error:
                training.step_inside(error, training.on_rim[some[places]])
                return
            if (inside := ~training.on_rim[some[places]]).any():
                self.record.amend(error=float(errors[inside].max()))
        training.remember(some, reading, some[places])
        idle = self.record.lessons.stalled + 1 if len(places) else PATIENCE
        self.record.learn(stalled=idle if growth.vectors == before else 0)
        if not growth.is_galerkin:
            # With a poor P, this projection errs where the basis is good, and misleads the greedy.
            self._policy.top_up(STEERING, patience=0)
        elif any(before < size <= growth.vectors for size in REVIEWS) or failed.mean() > 0.5:
            self._changes_projection(final=False)

    def _changes_projection(self, *, final: bool) -> bool:
        changed = reconsider(self._policy, final=final)
        if changed:
            self.record.learn(stalled=0)
        return changed

    def _settle(self) -> str | None:
        """Take the smallest answer that passes at all training points, and return the reason to
        stop. If there is none, add snapshots."""
        growth, training = self.growth, self.training
        most = min(growth.vectors if self._is_exhausted else growth.size, self.goal.max_size)
        size = min(self.record.least_size, most) if self.goal.tol else most
        hard = training.hardest()

        def system(size: int) -> ReducedSystem:
            whole = growth.system(size)
            return whole.truncated(size) if self._may_cut else whole

        def passes(size: int) -> bool:
            return training.read(system(size), hard).passes

        while True:
            size = bisect_left(range(most), True, size, key=passes)
            self.system = system(size)
            reading = training.read(self.system, training.all)
            if size == most or reading.passes:
                break
            size, hard = size + 1, ranking(reading.excess)[: SAMPLE // 4]
        if not reading.passes and self._room > 0:
            self._add_snapshots(training.all, reading)
            return None
        some = training.all
        if not growth.is_galerkin and not reading.passes:
            # No more vectors can come, but the worst points may yet be the projection's fault.
            training.note_worst(some, reading)
            self.flaw, self.system = self._policy.top_up(1), system(size)
            some = np.union1d(ranking(reading.excess)[:SAMPLE], ranking(reading.estimates)[:SAMPLE])
            reading = training.read(self.system, some)
        # Steps that only gathered spare vectors are no part of the answer's history.
        earlier = [step for step in self.record.history[:-1] if step.size <= size]
        self.record.history = [*earlier, self._step(some, reading)]
        self._listeners.on_step(self)
        if not reading.passes:
            return "max_size" if size == self.goal.max_size else "round-off"
        return "round-off" if (reading.excess[~training.on_rim[some]] > 1).any() else "tolerance"

    def _misses_fresh_points(self) -> bool:
        """Whether the training points were too few. If so, those that missed now join them."""
        if not self.goal.random:
            return False
        fresh = self.training.draw(4 * SAMPLE, Stream.FRESH)
        reading = self.training.read_at(self.system, fresh, False)
        missed = (reading.excess > 1) & ~reading.limited
        found = fresh[missed & (missed.mean() > MISSES)]
        if not (len(found) or self.growth.is_galerkin):
            found = self.training.pockets(self.system, fresh, reading)
        if not len(found):
            return False
        self.training.add(found)
        self.record.learn(stalled=0)
        return True

    def _check(self, reason: str) -> str | None:
        """Compare with full solves. Returns the reason to stop, or mends the model and goes on."""
        growth, training, record = self.growth, self.training, self.record
        values, random = training.check_points(self.system)
        if not random:
            return reason
        on_rim = np.arange(len(values)) >= random
        reading = training.read_at(self.system, values, on_rim)
        try:
            with np.errstate(all="ignore"):
                verdict = judge(growth, self.system, self.goal, values, reading, random)
        except SingularError as error:
            training.step_inside(error, on_rim)
            return None
        self.verdict = verdict = growth.agreed(verdict)
        record.amend(checked=verdict.check.worst_error)
        self._listeners.on_step(self)
        is_wider = bool(self.goal.output_tol) and (verdict.spread > record.spread).any()
        record.spread = np.maximum(verdict.spread, record.spread * bool(self.goal.output_tol))
        missed = verdict.missed & (reason == "tolerance")
        helped = verdict.misjudged & (np.cumsum(verdict.misjudged) <= growth.room)
        is_mendable = missed.any() or helped.any()
        if is_wider and reason == "tolerance":
            is_mendable |= not training.read(self.system, training.all).passes
        if record.lessons.failures >= PATIENCE or not is_mendable:
            if missed.mean() > 0.05:
                return "check" if self.system.size < self.goal.max_size else "max_size"
            return reason
        self._mend(values, reading, verdict, missed, helped)
        return None

    def _mend(
        self, values: Array, reading: Reading, verdict: Verdict, missed: Array, helped: Array
    ) -> None:
        """Where one point in a few fails, many more do: ask more of the whole model too."""
        lessons, under = self.record.lessons, verdict.underestimates
        # A new factor should mend the estimate where it was poor. Elsewhere a margin has to.
        margin = under[missed & ~helped].max(initial=FLAW * lessons.margin if missed.any() else 0)
        self.record.learn(
            failures=lessons.failures + 1,
            stalled=0,
            strictness=lessons.strictness * (2 if helped.any() else 1),
            margin=float(np.clip(margin, lessons.margin, 1e4)),
        )
        self.verdict = None
        poorest = ranking(np.maximum(under, 1 / np.maximum(under, 1e-300))[helped])
        self.growth.add_factors(values[helped][poorest[: self.growth.batch]])
        wanted = np.flatnonzero(missed)[: max(self._room, 0)]
        if len(wanted):
            self.growth.add_snapshots(values[wanted], reading[wanted].allowed)
