"""The ``Builder`` of a model in time: the steady one, on the Laplace variable's contour."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.greedy.domain import Ranges, are_defined
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.reporting import MENDS, with_times
from fxprecond.greedy.training import Training
from fxprecond.model.contents import Contents, with_contents
from fxprecond.model.report import Report
from fxprecond.steady.offline.projection_choice import Choice
from fxprecond.steady.offline.steady_builder import SteadyBuilder
from fxprecond.transient.model.linear_runs import LinearRuns
from fxprecond.transient.model.transient_model import TransientModel
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.real_growth import MANY_LOADS, RealGrowth
from fxprecond.transient.offline.response_scales import ResponseMeasure
from fxprecond.transient.offline.trial_runs import TrialRuns

#: Few points of the user's are repeated, with other frequencies, up to this many for each channel.
_LEAST_POINTS = 400
#: With many loads, the basis is large and an estimate dear. So few points may stand for all.
_LEAST_SAMPLE = 16
#: A run's cost is that of so many steps.
_STEPS = 1000


@dataclass(frozen=True, eq=False)
class ContourDomain:
    """The ``Domain`` in time: the parameters, a channel, and a value of s."""

    contour: Contour
    goal: Goal
    training: Array
    sample: int

    @classmethod
    def of(cls, contour: Contour, goal: Goal) -> Self:
        """Collective."""
        values, problem = goal.training, contour.problem
        with collective(problem.comm):
            for coefficients in problem.laplace.coefficients:
                coefficients(problem.timing.points(values, np.ones(contour.channels)))
        if not len(contour.switches):
            raise Error(
                "Nothing ever changes in this problem: no input reaches the equations, and it "
                "starts at rest. Check inputs=, initial= and the tags of the measures."
            )
        loads, share = len(contour.switches), 1.0
        if loads > MANY_LOADS:  # each snapshot serves them all, and ``tune`` tries them all
            share = min(MANY_LOADS * (1 + len(problem.parameters)) / (2 * loads), 1)
        if goal.random:
            resonances = contour.oscillates * contour.top * contour.duration
            values = values[: int(max(share * len(values), 2 * resonances, 4 * _LEAST_SAMPLE))]
        else:
            count = int(_LEAST_POINTS * share * min(loads, MANY_LOADS))
            values = np.tile(values, (count // len(values) + bool(count % len(values)), 1))
        points = contour.points(values, goal.seed, Stream.TRAINING)
        return cls(contour, goal, points, max(int(share * Ranges.sample), _LEAST_SAMPLE))

    @property
    def coordinates(self) -> Parameters:
        return self.contour.problem.laplace.parameters

    def draw(self, count: int, *stream: int) -> Array:
        parameters, seed = self.contour.problem.parameters, self.goal.seed
        return self.contour.points(parameters.draw(count, seed, *stream), seed, *stream)

    def corners(self, inset: float) -> Array:
        """Each of the parameters' corners and faces, at two values of s."""
        problem = self.contour.problem
        if not len(problem.parameters):
            return self.training[:0]
        ranges = Ranges(problem.parameters, problem.coefficients, self.goal, self.sample // 2)
        values = np.repeat(ranges.corners(inset), 2, axis=0)
        points = self.contour.points(values, self.goal.seed, Stream.FRESH)
        return points[are_defined(problem.laplace.coefficients, points)]


class TimeBuilder(SteadyBuilder):
    growth: RealGrowth

    def __init__(
        self, growth: RealGrowth, goal: Goal, domain: ContourDomain, earlier: TransientModel | None
    ) -> None:
        structure = growth.contour.problem.structure
        reason = "it keeps a definite system stable in time"
        if structure.needs_whole_space:
            reason, earlier = "with so few unknowns, the basis holds them all", None
        elif structure.is_split:
            reason = "each field has its own vectors, which keeps the system stable in time"
        # The first vectors of the whole space do not hold the start.
        was_whole = earlier is not None and earlier.setting.start.shape[1] > growth.held
        earlier = None if was_whole else earlier
        choice = Choice(True, True, reason)
        super().__init__(growth, goal, domain, choice, earlier.stationary if earlier else None)
        if was_whole:
            self._complete()
        self.least_size = max(growth.held, 1)
        self._trials = TrialRuns(growth)
        self._screened = 0  # the size of the basis when the hardest loads were last sought

    def measure(self) -> ResponseMeasure:
        return ResponseMeasure(self.growth.problem, self.goal, self.growth.scales)

    def tune(self, training: Training, *, final: bool) -> bool:
        growth = self.growth
        if final and len(growth.contour.switches) > MANY_LOADS and self._screened < growth.vectors:
            training.add(growth.hardest_loads(training.draw(_LEAST_SAMPLE, Stream.FRESH)))
            self._screened = growth.vectors
        return super().tune(training, final=final)

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        found = super().finish(training, sizes, estimates)
        found = found and self._trials.passing(training, found)
        is_unstable = len(self._trials.unstable) and not self._trials.is_own
        # With no spare vector, what a check has found is beyond any snapshot.
        is_refuted = training.state.failures > 2 * bool(sizes.spare)
        has_failed = is_unstable or is_refuted or not estimates.passes
        if found and has_failed and self._may_complete(training):
            training.update(stalled=0, failures=0, margin=1.0)
            self._complete()
            return None
        return found

    def _complete(self) -> None:
        self._choice = Choice(True, True, "no smaller basis than the whole space would serve")
        self.growth.complete()

    def _may_complete(self, training: Training) -> bool:
        """Where Galerkin's projection fails, as on vibration in wild units, none may be needed."""
        problem, goal = self.growth.contour.problem, self.goal
        is_small = problem.size <= goal.max_size and problem.laplace.operator.nullspace is None
        is_wanted = goal.tol > 0 and self.growth.held < problem.size and not training.interrupted()
        return is_small and is_wanted and not problem.structure.is_definite

    def model(self, sizes: Sizes, contents: Contents) -> TransientModel:
        growth, steady = self.growth, self.steady_model(sizes, contents)
        system, report = growth.real_system(sizes), steady.contents.report
        basis = np.asfortranarray(steady.contents.vectors(system.vectors).real)
        contents = replace(steady.contents, basis=basis)
        model = TransientModel(contents, system, steady.spread, growth.setting())
        if report.reason == "interrupted":
            return model
        return with_contents(model, report=self._with_cost(model, self._with_trials(report, sizes)))

    def _with_trials(self, report: Report, sizes: Sizes) -> Report:
        trials, parameters = self._trials, self.growth.contour.problem.parameters
        reason, doubts, last = report.reason, list(report.doubts), report.history[-1]
        if trials.start_error:
            reason = "max_size" if sizes.answer >= self.goal.max_size else "round-off"
            doubts.append(
                "This model does not serve its start and constant loads to the tolerance: their "
                f"estimated error reaches {trials.start_error:.2g}. Raise max_size, or smooth them."
            )
        if len(failed := trials.unstable):
            reason = "unstable" if reason == "tolerance" and not trials.is_own else reason
            mend = "So is the problem itself: check its signs, or narrow the ranges."
            place = f", such as {parameters.describe(failed[0])}" if failed.size else ""
            doubts.append(
                f"The reduced system is unstable at {len(failed)} of {trials.tried} points{place}, "
                f"where runs fail. {mend if trials.is_own else MENDS['unstable']}"
            )
        last = replace(last, size=sizes.answer, estimate=max(last.estimate, trials.start_error))
        history = (*report.history[:-1], last)
        return replace(report, reason=reason, doubts=tuple(doubts), history=history)

    def _with_cost(self, model: TransientModel, report: Report) -> Report:
        """A run's outputs, against a time loop that factorizes once."""
        growth, timing, value = self.growth, model.setting.timing, self.goal.training[:1]
        times = np.linspace(0, model.duration, _STEPS + 1)
        signals = np.ones((1, len(times), timing.channels))
        query = partial(LinearRuns, model.stationary, model.setting, value, times, signals, None)
        loop = growth.loop_seconds(value[0], _STEPS)
        note = f"a query is a run of {_STEPS:,} steps, and a full solve as many on one factor"
        cost = growth.agreed(with_times(report.cost, loop, query, 1))
        return replace(report, cost=cost, choices=(*report.choices, *[note] * bool(cost)))
