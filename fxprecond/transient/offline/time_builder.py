"""The ``Builder`` of a model in time: the steady one, on the Laplace variable's contour."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fxprecond.algebra.collective import collective, share_out
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.greedy.domain import Ranges, are_defined
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.model.contents import Contents
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.steady.offline.projection_choice import Choice
from fxprecond.steady.offline.steady_builder import SteadyBuilder
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.transient_model import TransientModel
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.real_growth import RealGrowth
from fxprecond.transient.offline.response_measure import ResponseMeasure

#: Few points of the user's are repeated, with other frequencies, up to this many for each channel.
_LEAST_POINTS = 400
#: The random points at which a finished model's stability is tried.
_STABILITY_POINTS = 32


@dataclass(frozen=True, eq=False)
class ContourDomain:
    """The ``Domain`` in time: the parameters, a channel, and a value of s."""

    contour: Contour
    goal: Goal
    training: Array
    sample: int = Ranges.sample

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
        if not goal.random:
            values = np.tile(values, (-(-_LEAST_POINTS * len(contour.switches) // len(values)), 1))
        return cls(contour, goal, contour.points(values, goal.seed, Stream.TRAINING))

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
        choice = Choice(True, True, "it keeps a definite system stable in time")
        super().__init__(growth, goal, domain, choice, earlier.stationary if earlier else None)
        self.least_size = max(growth.held, 1)

    def measure(self) -> ResponseMeasure:
        return ResponseMeasure(self.growth, self.goal, self.domain.training)

    def model(self, sizes: Sizes, contents: Contents) -> TransientModel:
        steady, contour = self.steady_model(sizes, contents), self.growth.contour
        setting = Setting(
            timing=contour.problem.timing,
            duration=contour.duration,
            max_frequency=contour.max_frequency,
            shares=contour.problem.field.coefficients,
            start=self.growth.start,
        )
        system, report = _with_real_basis(steady.system), steady.contents.report
        doubts = [] if report.reason == "interrupted" else self._instability(system, setting)
        contents = replace(
            steady.contents,
            report=replace(report, cost=None, doubts=(*report.doubts, *doubts)),
            basis=np.asfortranarray(steady.contents.vectors(system.vectors).real),
        )
        return TransientModel(contents, system, steady.spread, setting)

    def _instability(self, system: ReducedSystem, setting: Setting) -> list[str]:
        """No error on the contour shows a mode that grows, if the inputs hardly excite it."""
        values = setting.timing.parts(self.domain.training[:_STABILITY_POINTS])[0]
        values = values if values.size else values[:1]

        def stable(some: Array) -> Array:
            return np.array([Dynamics(system, setting, value).is_stable() for value in some])

        failed = values[~share_out(self.growth.problem.comm, stable, values)]
        if not len(failed):
            return []
        place = f", such as {setting.parameters.describe(failed[0])}" if failed.size else ""
        return [
            f"The reduced system is unstable at {len(failed)} of {len(values)} points{place}, "
            "where runs fail. If the problem itself is stable, its matrices are not definite: "
            "give vibration in second order, and heat with a positive mass and operator, or lower "
            "tol."
        ]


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
