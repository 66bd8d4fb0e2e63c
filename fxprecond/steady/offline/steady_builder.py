"""The steady kind's ``Builder``: a basis, a projection, the factors and the outputs' bands."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.greedy.checks import over_round_off
from fxprecond.greedy.domain import Domain
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.reporting import DOUBTFUL, MENDS, is_unreliable, with_times
from fxprecond.greedy.training import Training
from fxprecond.greedy.validation import Validation
from fxprecond.model.contents import Contents, Model
from fxprecond.model.report import Report
from fxprecond.steady.model.answering import answer, noise
from fxprecond.steady.model.equations import ReducedSystem, spare_for
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.steady.offline.comparison import SPREAD, compare, needed_spread
from fxprecond.steady.offline.error_measure import ErrorMeasure, Offsets
from fxprecond.steady.offline.factor_policy import FactorPolicy
from fxprecond.steady.offline.growth import Growth
from fxprecond.steady.offline.projection_choice import (
    STEERING,
    Choice,
    nearly_singular,
    reconsidered,
)

#: The basis sizes at which Galerkin's projection is reviewed: each half as large again.
#: Reviewed only at the end, `films` takes more vectors and half as many factors again.
_REVIEWS = tuple(round(12 * 1.5**step) for step in range(12))
#: The training points at which a finished model's offsets and round-off are looked at.
_SURVEYED = 256


class SteadyBuilder:
    """``greedy.protocols.Builder`` describes the methods."""

    least_size = 0
    spare_for = staticmethod(spare_for)

    def __init__(
        self,
        growth: Growth,
        goal: Goal,
        domain: Domain,
        choice: Choice,
        earlier: SteadyModel | None,
    ) -> None:
        self.growth, self.goal, self.domain, self._choice = growth, goal, domain, choice
        self._spread = np.full(len(growth.problem.outputs), SPREAD)
        self._measured: tuple[ReducedSystem, ErrorMeasure] | None = None
        #: The factor by which P was still out, when factors were last added.
        self._misfit = 1.0
        if earlier is not None:
            self._take_up(earlier)
        if not len(growth.factors):
            offsets = domain.coordinates.to_unit(domain.training) - 0.5
            growth.begin(domain.training[[np.linalg.norm(offsets, axis=1).argmin()]])
        #: The basis's size before the last snapshots.
        self._before = growth.vectors

    def _take_up(self, earlier: SteadyModel) -> None:
        contents, has_spare = earlier.contents, earlier.system.sketched is not None
        factors = self.domain.coordinates.to_values(contents.report.factors)[0]
        # A model with no spare vectors needed more factors than this one will.
        factors = factors if has_spare else factors[:1]
        self.growth.restore(contents.vectors(earlier.vectors), contents.snapshots, factors)
        if has_spare and contents.report.reason == "interrupted":
            self._spread = earlier.spread

    @property
    def snapshots(self) -> Array:
        return self.growth.snapshots

    @property
    def factors(self) -> Array:
        return self.growth.factors

    @property
    def sizes(self) -> Sizes:
        return self.growth.sizes

    @property
    def batch(self) -> int:
        return self.growth.batch

    def measure(self) -> ErrorMeasure:
        """For the basis and the factors as they stand."""
        return ErrorMeasure(self.growth.problem, self.goal, self._offsets(self.growth.system()))

    def _offsets(self, system: ReducedSystem) -> Offsets:
        basis = self.growth.basis[:, : system.vectors]
        return Offsets(self.growth.problem, system, basis, self.domain.training)

    def estimate(self, values: Array, sizes: Sizes, slack: Array) -> Estimates:
        if self._measured is None or self._measured[0] is not self.growth.system():
            self._measured = self.growth.system(), self.measure()
        return self._measured[1].estimate(self.growth.system(sizes), self._spread, values, slack)

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        self._before = self.growth.vectors
        return self.growth.add_snapshots(values, allowed)

    def compare(self, values: Array, sizes: Sizes, estimates: Estimates, random: int) -> Validation:
        growth, system = self.growth, self.growth.system(sizes)
        basis = growth.basis[:, : system.vectors]
        truth = compare(growth.solves, system, 0 * self._spread, basis, values, self.goal.tol)
        real = over_round_off(truth, estimates)[:random]
        spread = growth.agreed(needed_spread(system, values[:random], truth, real))
        # Bands that a tolerance was met with never narrow, or the checks might not end.
        self._spread = np.maximum(spread, self._spread * bool(self.goal.output_tol))
        return truth

    def tune(self, training: Training, *, final: bool) -> bool:
        growth, policy = self.growth, FactorPolicy(self.growth, training)
        is_due = final or any(self._before < size <= growth.vectors for size in _REVIEWS)
        self._before = growth.vectors
        if is_due and not self._choice.settled:
            self._choice = reconsidered(policy, final=final) or self._choice
            if not growth.is_galerkin:
                return True
        if final:
            self._misfit = policy.top_up()
        elif not growth.is_galerkin:
            # With a poor P, this projection errs where the basis is good, and misleads the greedy:
            # `films` then takes more vectors.
            policy.top_up(STEERING, patience=0)
        return False

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        may_hide = estimates.passes and self.goal.random and not self.growth.is_galerkin
        if may_hide and len(found := nearly_singular(training, sizes, estimates)):
            training.add(found)
            # P is at fault. Mended by vectors alone, `thermal_bci` can build twice as long.
            with suppress(SingularError):  # as it may be at a corner
                self.growth.add_factors(found[:1])
            return None
        # Outputs' bands widen with fewer spare vectors, and would break their tolerances. And the
        # snapshots that mended a check's misses are the last ones.
        if self.goal.output_tol or training.state.margin != 1:
            return sizes
        return FactorPolicy(self.growth, training).with_fewest_spare(sizes)

    def mend_estimate(self, values: Array) -> bool:
        before = len(self.factors)
        self.growth.add_factors(values[: self.batch])
        return len(self.factors) > before

    def model(self, sizes: Sizes, contents: Contents) -> Model:
        if contents.report.reason != "interrupted":
            system, points = self.growth.system(sizes), self.domain.training[:_SURVEYED]
            lost = self.growth.agreed(_lost_outputs(system, points))
            shares = self._offsets(system).shares(points)
            report = replace(
                contents.report,
                varying=float(shares.max()),
                doubts=(*contents.report.doubts, *lost),
            )
            contents = replace(contents, report=report)
        return self.steady_model(sizes, contents)

    def steady_model(self, sizes: Sizes, contents: Contents) -> SteadyModel:
        growth, system, report = self.growth, self.growth.system(sizes), contents.report
        projection = "galerkin" if growth.is_galerkin else "preconditioned"
        choices = (
            f"projection: {projection}; {self._choice.reason}",
            f"estimate: from {system.spare} spare vector(s) and {len(growth.factors)} factor(s)",
            *growth.pool.notes,
        )
        points = np.resize(self.domain.training, (64, len(self.domain.coordinates)))
        query = partial(answer, system, self._spread, points)
        heavy = _penalty_rows(growth)
        # Such a norm cannot tell one solution from another.
        is_blind = report.converged and heavy and not system.spare
        report = replace(
            report,
            reason="round-off" if is_blind else report.reason,
            projection=projection,
            choices=choices + report.choices,
            cost=growth.agreed(with_times(report.cost, growth.solves.seconds, query, len(points))),
            doubts=(*report.doubts, *self._doubts(report, heavy)),
        )
        basis = growth.basis[:, : system.vectors].copy(order="F")
        contents = replace(contents, report=report, basis=basis)
        return SteadyModel(contents, system, self._spread, self._choice.settled)

    def _doubts(self, report: Report, heavy: int) -> list[str]:
        doubts = []
        is_news = report.reason != "interrupted" and not is_unreliable(report.check)
        if self._misfit > DOUBTFUL and is_news:
            doubts.append(
                "This model's error estimate may be unreliable in parts of the ranges, where its "
                f"{len(self.factors)} factorization(s) do not approximate the inverse. "
                + MENDS["check"]
            )
        if heavy:
            doubts.append(
                f"{heavy:,} row(s) with huge diagonal entries, as of a penalty, make up nearly all "
                "of the norm. So the tolerance and the error estimate say nothing about the other "
                "unknowns. Give product= a matrix without the penalty, or leave it out."
            )
        return doubts


def _lost_outputs(system: ReducedSystem, points: Array) -> list[str]:
    """A doubt for each output that the rest of the solution outgrows by many orders.

    One that is next to nothing wherever the solution is of its usual size is left alone.
    """
    chunks, doubts = list(system.solve(points)), []
    sound = np.concatenate([solved.error < np.inf for solved in chunks])
    floors = np.vstack([solved.slopes * solved.norm[:, None] for solved in chunks])[sound]
    noises = np.vstack([noise(solved) for solved in chunks])[sound]
    sizes = np.vstack([abs(solved.outputs) for solved in chunks])[sound]
    for name, floor, lost in zip(system.outputs, floors.T, (noises > 1e-4 * sizes).T, strict=True):
        if not lost.all() and (lost := lost & (floor > 1e3 * floor[~lost].min())).any():
            doubts.append(
                f"The output {name!r} is so small beside the rest of the solution, at points such "
                f"as {system.theta.parameters.describe(points[sound][lost][0])}, that round-off "
                "makes its error estimate far too large. Narrow the ranges, or rescale u."
            )
    return doubts


def _penalty_rows(growth: Growth) -> int:
    """How many rows of the norm are far heavier than most, if the others hardly count."""
    problem, first = growth.problem, growth.basis[:, :1]
    logarithms = np.log10(abs(blocks.diagonal(problem.product)))
    heavy = logarithms > 3 + blocks.total(problem.comm, logarithms.sum()) / problem.size
    is_hidden = (problem.norms(first * ~heavy[:, None]) < 0.01).any()
    return problem.comm.allreduce(int(heavy.sum())) if is_hidden else 0
