"""The greedy: grow, settle, check, mend. Its states are drawn in docs/architecture.md."""

import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pivoting import companions, worst
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.checks import Verdict, judge
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.protocols import Builder
from fxprecond.greedy.reporting import contents_of
from fxprecond.greedy.training import Training, ranking
from fxprecond.model.contents import GreedyState, Model
from fxprecond.model.report import Check, Step
from fxprecond.problem.full_problem import FullProblem

#: Checks that a model may fail in a row, and steps that may bring only round-off.
_PATIENCE = 4
#: Fresh points may miss the tolerance this often: half of the 1% that is promised. Without
#: them, `wind` misses it widely if its training points are few.
_MISSES = 0.005
#: After a check that finds a miss, the tolerances are tighter by this factor at least.
_TIGHTER = 1.2


class Greedy:
    """Every method is collective, and every rank takes the same decisions.

    Args:
        earlier: The model that the builder has taken up, if any.
        began: The monotonic time at which this run began.
        interrupted: Tells whether the user has asked to stop.
        on_step: Hears of each new or changed step of the history.
        checkpoint: Gets the model after each sweep.
    """

    def __init__(
        self,
        problem: FullProblem,
        builder: Builder,
        goal: Goal,
        earlier: Model | None,
        *,
        began: float,
        interrupted: Callable[[], bool],
        on_step: Callable[[Step], None],
        checkpoint: Callable[[Model], None] | None,
    ) -> None:
        self.problem, self.builder, self.goal = problem, builder, goal
        self._interrupted, self._on_step, self._checkpoint = interrupted, on_step, checkpoint
        state, self._least = GreedyState(extra=builder.domain.training[:0]), builder.least_size
        self.history = [] if earlier is None else list(earlier.contents.report.history)
        if earlier is not None and earlier.contents.report.reason == "interrupted":
            state = earlier.contents.state
            del self.history[-1:]  # its last sweep is made again
        elif earlier is not None:  # a model that is extended does not shrink
            state = GreedyState(extra=state.extra, draws=earlier.contents.state.draws)
            self._least = max(self._least, earlier.size)
        self._began = began - (self.history[-1].seconds if self.history else 0)
        self.training = Training(goal, builder.domain, state, builder.estimate, interrupted)
        #: The model as it stands, and its check if it has had one.
        self.sizes = builder.sizes
        self.check: Check | None = None

    def run(self) -> Model:
        while True:
            some, estimates = self._sweep()
            if self._interrupted():  # here the model holds all that a resumed run needs
                return self._model("interrupted")
            if not self._grow(some, estimates) or self._interrupted():
                continue
            if (reason := self._settle()) and (reason := self._check(reason)):
                return self._model("interrupted" if self._interrupted() else reason)

    def _sweep(self) -> tuple[Array, Estimates]:
        self.sizes, self.check = self.builder.sizes, None
        some, estimates = self.training.sweep(self.sizes, self.builder.batch)
        self.history.append(self._step(some, estimates))
        if self._checkpoint is not None:
            self._checkpoint(self._model("interrupted"))
        self._on_step(self.history[-1])
        return some, estimates

    def _grow(self, some: Array, estimates: Estimates) -> bool:
        """Snapshots at a sweep's worst points. Returns whether the basis is done."""
        is_done = estimates.passes or self._room <= 0
        if not is_done:
            self._add_snapshots(some, estimates)
        if self.builder.tune(self.training, final=is_done):
            self.training.update(stalled=0)
            return False
        return is_done

    def _settle(self) -> str | None:
        """Take the smallest answer that passes everywhere. Returns the reason to stop, if any."""
        training, every = self.training, self.training.all
        estimates = self._smallest_answer()
        if not estimates.passes and self._room > 0:
            self._add_snapshots(every, estimates)
            return None
        # Steps that only gathered spare vectors are no part of the answer's history.
        self.history = [step for step in self.history[:-1] if step.size <= self.sizes.answer]
        self.history.append(self._step(every, estimates))
        self._on_step(self.history[-1])
        if not estimates.passes:
            reason = "max_size" if self.sizes.answer == self.goal.max_size else "round-off"
        elif (estimates.excess[~training.is_corner] > 1).any():
            reason = "round-off"
        elif self._misses_fresh_points():
            return None
        else:
            reason = "tolerance"
        sizes = self.builder.finish(training, self.sizes, estimates)
        self.sizes = sizes or self.sizes
        return sizes and reason

    def _check(self, reason: str) -> str | None:
        """Compare with full solves. Returns the reason to stop, or mends the model."""
        builder, training = self.builder, self.training
        used = np.vstack([builder.snapshots, builder.factors])
        values, random = training.check_points(self.sizes, used)
        if not random:
            return reason
        is_corner = np.arange(len(values)) >= random
        estimates = training.estimate_at(values, self.sizes, is_corner)
        try:
            with np.errstate(all="ignore"):
                truth = builder.compare(values, self.sizes, estimates, random)
                verdict = self.problem.comm.bcast(judge(truth, estimates, self.goal, random))
        except SingularError as error:
            training.step_inside(error, is_corner)
            return None
        self.check = verdict.check
        self.history[-1] = replace(self.history[-1], checked=verdict.check.worst_error)
        self._on_step(self.history[-1])
        missed = verdict.missed & (reason == "tolerance")
        if training.state.failures < _PATIENCE and self._mend(values, estimates, verdict, reason):
            training.update(failures=training.state.failures + 1, stalled=0)
            return None
        if missed.mean() > 0.05:
            return "check" if self.sizes.answer < self.goal.max_size else "max_size"
        return reason

    def _mend(self, values: Array, estimates: Estimates, verdict: Verdict, reason: str) -> bool:
        """Returns whether there was anything to mend."""
        training, under, poor = self.training, verdict.underestimates, verdict.misjudged
        missed = verdict.missed & (reason == "tolerance")
        # The check may have widened the outputs' bands.
        is_wide = bool(self.goal.output_tol) and reason == "tolerance"
        is_wide = is_wide and not training.estimate(training.all, self.sizes).passes
        order = ranking(np.maximum(under, 1 / np.maximum(under, 1e-300))[poor])
        helped = poor & (poor.any() and self.builder.mend_estimate(values[poor][order]))
        if missed.any():
            # Where one point in a few fails, many more do: ask more of the whole model too.
            margin = under[missed & ~helped].max(initial=_TIGHTER * training.state.margin)
            training.update(margin=float(min(margin, 1e4)))
        if len(wanted := np.flatnonzero(missed)[: max(self._room, 0)]):
            self.builder.add_snapshots(values[wanted], estimates.allowed[wanted])
        return bool(is_wide or missed.any() or helped.any())

    # The parts of those.

    @property
    def _room(self) -> int:
        """For more vectors. There is none once snapshots bring only round-off."""
        most = self.goal.max_size + self.builder.spare_for(self.goal.max_size)
        return 0 if self.training.state.stalled >= _PATIENCE else most - sum(self.builder.sizes)

    @property
    def _seconds(self) -> float:
        return self.problem.comm.bcast(time.monotonic() - self._began)

    def _step(self, some: Array, estimates: Estimates) -> Step:
        estimate = float(estimates.relative[~self.training.is_corner[some]].max(initial=0))
        return Step(self.sizes.answer, len(self.builder.factors), estimate, self._seconds)

    def _add_snapshots(self, some: Array, estimates: Estimates) -> None:
        builder, training, before = self.builder, self.training, sum(self.builder.sizes)
        count, failed = min(builder.batch, self._room), np.isinf(estimates.need)
        chosen = np.flatnonzero(failed)[: (count + 1) // 2].tolist()
        need = np.where(failed, 0, estimates.need)
        if need.any() and len(chosen) < count:
            chosen += companions(worst(need), estimates.sketches, count - len(chosen), 0)
        places = np.array(self.problem.comm.bcast(chosen), int)
        if len(solved := some[places]):
            try:
                errors = builder.add_snapshots(training.values[solved], estimates.allowed[places])
            except SingularError as error:
                training.step_inside(error, training.is_corner[solved])
                return
            if (inside := ~training.is_corner[solved]).any():
                self.history[-1] = replace(self.history[-1], error=float(errors[inside].max()))
        training.remember(some, estimates, solved)
        idle = training.state.stalled + 1 if len(solved) else _PATIENCE
        training.update(stalled=idle if sum(builder.sizes) == before else 0)

    def _smallest_answer(self) -> Estimates:
        """Set ``sizes``, by bisection at the hardest points. Returns the estimates at all."""
        builder, training, vectors = self.builder, self.training, sum(self.builder.sizes)
        most = vectors if training.state.stalled >= _PATIENCE else builder.sizes.answer
        most = min(most, self.goal.max_size)
        size, hard = min(self._least, most) if self.goal.tol else most, training.hardest()

        def sizes(size: int) -> Sizes:
            # The snapshots that mended a check's misses are the last ones, and have to stay.
            spare = builder.spare_for(size) if training.state.margin == 1 else vectors
            return Sizes(size, min(spare, vectors - size))

        def passes(size: int) -> bool:
            return training.estimate(hard, sizes(size)).passes

        while True:
            self.sizes = sizes(size := bisect_left(range(most), True, size, key=passes))
            estimates = training.estimate(training.all, self.sizes)
            if size == most or estimates.passes:
                return estimates
            size, hard = size + 1, ranking(estimates.excess)[: builder.domain.sample // 4]

    def _misses_fresh_points(self) -> bool:
        """Whether the training points were too few. If so, those that missed now join them."""
        if not self.goal.random:
            return False
        fresh = self.training.draw(4 * self.builder.domain.sample, Stream.FRESH)
        estimates = self.training.estimate_at(fresh, self.sizes)
        missed = (estimates.excess > 1) & ~estimates.limited
        if are_too_many := bool(missed.mean() > _MISSES):
            self.training.add(fresh[missed])
        return are_too_many

    def _model(self, reason: str) -> Model:
        facts = reason, tuple(self.history), self.check, self._seconds
        contents = contents_of(self.problem, self.builder, self.training, self.sizes, *facts)
        return self.builder.model(self.sizes, contents)
