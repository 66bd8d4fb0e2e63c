"""``fx.reduce`` for a problem in time: the same greedy, on the Laplace variable's contour."""

from dataclasses import replace
from functools import partial

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective, share_out
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_number
from fxprecond.model.contents import Contents
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.setting import Setting
from fxprecond.problem.problem import Problem
from fxprecond.transient.problem.transient_problem import TransientProblem, no_steady_state
from fxprecond.greedy.goal import Goal
from fxprecond.steady.build.opening import begin
from fxprecond.steady.build.plan import Plan
from fxprecond.greedy.domain import rim_points
from fxprecond.greedy.loop import Search
from fxprecond.transient.build.contour import Contour
from fxprecond.transient.build.real_growth import RealGrowth
from fxprecond.transient.build.response_measure import ResponseGauge
from fxprecond.greedy.training import Training
from fxprecond.steady.build.tuning import SAMPLE

#: Few points of the user's are repeated, with other frequencies, up to this many for each channel.
_LEAST_POINTS = 400
#: The random points at which a finished model's stability is tried.
_STABILITY_POINTS = 32


def plan_for(
    problem: Problem, goal: Goal, duration: float | None, max_frequency: float | None
) -> Plan:
    """Collective."""
    if not isinstance(problem, TransientProblem):
        if duration is not None or max_frequency is not None:
            raise Error(
                "duration= and max_frequency= are for a problem in time, and this one is steady. "
                "Leave them out, or give the problem time_derivatives=."
            )
        return Plan(problem, goal)
    with collective(problem.comm):
        if duration is None or max_frequency is None:
            raise Error(
                "A problem in time needs duration= and max_frequency= to be reduced: the longest "
                "run, and the highest frequency that matters in its signals, in cycles for each "
                "unit of time. For features that last t, that is about 1 / t."
            )
        if goal.output_tol:
            raise Error(
                "output_tol is an absolute error, and in time that grows with the signals, which "
                "the model does not know. Give tol, and read run.output_errors."
            )
        if goal.projection == "preconditioned":
            raise Error("A model in time needs Galerkin's projection. Leave projection= out.")
        band = [
            check_number(name, value, 1e-100, 1e100)
            for name, value in (("duration", duration), ("max_frequency", max_frequency))
        ]
    check_same(problem.comm, "durations or frequencies", band)
    return TimePlan(Contour(problem, *band), goal)


class TimePlan(Plan):
    def __init__(self, contour: Contour, goal: Goal) -> None:
        values, laplace = goal.training, contour.problem.laplace
        with collective(laplace.comm):
            for coefficients in laplace.coefficients:
                coefficients(contour.problem.timing.points(values, np.ones(contour.channels)))
        if not len(contour.switches):
            raise Error(
                "Nothing ever changes in this problem: no input reaches the equations, and it "
                "starts at rest. Check inputs=, initial= and the tags of the measures."
            )
        if not goal.random:
            values = np.tile(values, (-(-_LEAST_POINTS * len(contour.switches) // len(values)), 1))
        points = contour.points(values, goal.seed, Stream.TRAINING)
        super().__init__(laplace, replace(goal, training=points, projection="galerkin"))
        self._contour = contour

    def training(self, pool: FactorPool, earlier: Contents | None) -> Training:
        if earlier is not None:
            before = check_same_start(earlier, self._contour.problem)
            band = self._contour.duration, self._contour.max_frequency
            # The modes that were waiting are lost, so no point counts as done with.
            lessons = replace(earlier.lessons, stale=np.empty(0))
            if (before.duration, before.max_frequency) != band:
                lessons = replace(lessons, extra=lessons.extra[:0])
            earlier = replace(earlier, lessons=lessons)
        elif (timing := self._contour.problem.timing).steady:
            values, switches, _ = timing.parts(self.goal.training[:1])
            try:
                pool.solve(timing.points(values, switches, 0))
            except SingularError:
                raise no_steady_state() from None
        growth_type = partial(RealGrowth, self._contour)
        growth, record = begin(self.problem, pool, self.goal, earlier, growth_type)
        assert isinstance(growth, RealGrowth)
        record.least_size = max(record.least_size, growth.held, 1)
        record.choice = "it keeps a definite system stable in time"
        return _ContourTraining(growth, self.goal, record)

    def model(self, search: Search, reason: str) -> ReducedModel:
        rom, contour = super().model(search, reason), self._contour
        contents, growth = rom._contents, search.growth
        assert isinstance(growth, RealGrowth) and contents.basis is not None
        setting = Setting(
            timing=contour.problem.timing,
            duration=contour.duration,
            max_frequency=contour.max_frequency,
            shares=contour.problem.field.coefficients,
            start=growth.start,
        )
        system = _with_real_basis(contents.system)
        doubts = [] if reason == "interrupted" else self._instability(system, setting)
        report = replace(contents.report, cost=None, doubts=(*contents.report.doubts, *doubts))
        basis = np.asfortranarray(contents.basis.real)
        contents = replace(contents, system=system, report=report, basis=basis, time=setting)
        return ReducedModel(contents, rom._link)

    def _instability(self, system: ReducedSystem, setting: Setting) -> list[str]:
        """No error on the contour shows a mode that grows, if the inputs hardly excite it."""
        values = setting.timing.parts(self.goal.training[:_STABILITY_POINTS])[0]
        values = values if values.size else values[:1]

        def stable(some: Array) -> Array:
            return np.array([Dynamics(system, setting, value).is_stable() for value in some])

        failed = values[~share_out(self.problem.comm, stable, values)]
        if not len(failed):
            return []
        place = f", such as {setting.parameters.describe(failed[0])}" if failed.size else ""
        return [
            f"The reduced system is unstable at {len(failed)} of {len(values)} points{place}, "
            "where runs fail. If the problem itself is stable, its matrices are not definite: "
            "give vibration in second order, and heat with a positive mass and operator, or lower "
            "tol."
        ]


class _ContourTraining(Training):
    growth: RealGrowth
    gauge_type = ResponseGauge

    def rim(self) -> Array:
        """Each of the parameters' corners and faces, at a few values of s."""
        contour, goal = self.growth.contour, self.goal
        if not len(contour.problem.parameters):
            return goal.training[:0]
        faces = min(len(goal.training) // 8, SAMPLE // 2)
        values = rim_points(contour.problem, faces, goal.seed, self.record.lessons.singular)
        points = contour.points(np.repeat(values, 2, axis=0), goal.seed, Stream.FRESH)
        defined = [
            np.isfinite(c.unchecked(points)).all(1) for c in self.growth.problem.coefficients
        ]
        return points[np.all(defined, axis=0)]

    def random_values(self, count: int, *stream: int) -> Array:
        contour, seed = self.growth.contour, self.goal.seed
        return contour.points(contour.problem.parameters.draw(count, seed, *stream), seed, *stream)


def check_same_start(contents: Contents, problem: TransientProblem) -> Setting:
    """The setting of a model whose stationary problem is known to be this one's. Collective."""
    setting, field = contents.time, problem.field
    assert setting is not None and contents.basis is not None
    values = problem.parameters.draw(2, 0, Stream.FINGERPRINT)
    held = setting.start.shape[1]
    own, theirs = field.at(values), contents.basis[:, :held] @ setting.start_at(values, held).T
    gap, size = (blocks.column_norms(problem.comm, block) for block in (own - theirs, own))
    timing = setting.timing
    if (timing.inputs, timing.steady) != (problem.input_names, problem.timing.steady) or (
        gap > 1e-6 * size
    ).any():
        raise Error(
            "The model was built from another problem: its inputs or its start differ. Give the "
            "same inputs= and initial=, or reduce this problem anew."
        )
    return setting


def _with_real_basis(system: ReducedSystem) -> ReducedSystem:
    """The greedy keeps everything in complex arrays, of which only P's terms need to be."""

    def real(array: Array) -> Array:
        return np.ascontiguousarray(array.real)

    assert system.galerkin is not None
    names = ("functionals", "constants", "coupling", "gram", "sketched")
    return replace(
        system,
        galerkin=Galerkin(*map(real, system.galerkin)),
        quadratics={n: replace(q, matrices=real(q.matrices)) for n, q in system.quadratics.items()},
        **{name: real(getattr(system, name)) for name in names},  # type: ignore[arg-type]
    )
