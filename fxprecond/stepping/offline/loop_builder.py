"""A reduced loop under construction.

A snapshot is a whole run. The basis is the POD of all runs, cut where the states are served well
enough, so it turns at each step, and the forms are projected anew.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.reporting import with_times
from fxprecond.greedy.training import Training
from fxprecond.greedy.validation import Validation
from fxprecond.model.contents import Contents
from fxprecond.model.stacks import relative, squares
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.stepping.model.loop_model import LoopModel, spare_for
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.offline.full_runs import FullRuns
from fxprecond.stepping.offline.loop_bases import LoopBases, Way
from fxprecond.stepping.offline.loop_comparison import Compared, compared
from fxprecond.stepping.offline.loop_estimates import as_estimates, estimate_table
from fxprecond.stepping.offline.projections import Projected, Projections
from fxprecond.stepping.offline.run_domain import run_domain
from fxprecond.stepping.problem.full_loop import FullStep
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: The answer's vectors should serve the snapshots to this share of the tolerance. The rest is for
#: runs between them.
_AIM = 0.5
#: Where the tolerance does not tell how exact the first basis should be.
_FIRST_LEVEL = 1e-2
#: A projection whose errors are this many times the least possible meets its rivals, and again
#: once the basis has grown by this factor, or it diverges. Biot's equations fail without that.
_POOR, _AGAIN = 3.0, 1.4


class LoopBuilder:
    """The stepping kind's ``Builder``."""

    least_size = 1
    spare_for = staticmethod(spare_for)

    def __init__(
        self,
        problem: LoopProblem,
        newton: FullNewton,
        goal: Goal,
        band: tuple[float, float | None],
        earlier: LoopModel | None,
        projection: str | None,
    ) -> None:
        self._link, self._newton, self._goal, self._band = problem, newton, goal, band
        scheme = problem.scheme.between(0, problem.scheme.grid(0, band[0])[-1])
        self._problem, self.domain = problem.between(scheme), run_domain(scheme, goal)
        level = goal.tol if 0 < goal.tol < np.inf else _FIRST_LEVEL
        self._runs = FullRuns(self._problem, newton, scheme, band, level, goal.seed)
        self._records, self._spread = self._runs.snapshots, np.full(len(problem.outputs), 2.0)
        #: How much larger the answer's error is than the least that its vectors allow.
        self._amplification = 1.0
        if earlier is not None:
            snapshots = earlier.contents.snapshots
            for first in np.sort(np.unique(snapshots, axis=0, return_index=True)[1]):
                with suppress(SingularError):
                    self._runs.recall(earlier, snapshots[first])
        if not self._records.records:
            self._begin()
        self._bases = LoopBases(self._problem, newton, self._runs, projection)
        self._projections = Projections(self._problem, newton, scheme, self._runs, goal)
        self.factors = self._records.records[0].point[None]
        self._tried = 0
        self._choose(earlier.size if earlier else 1, None)

    def _begin(self) -> None:
        """Run in the middle of the ranges, and at a few points that are far apart."""
        coordinates, count = self.domain.coordinates, len(self._problem.parameters)
        points = self.domain.training.copy()
        if self._goal.random:  # the middle and the corners, under the first few signals
            corners = self.domain.corners(0)[: len(points) - 1]
            points[1 : 1 + len(corners), :count] = corners[:, :count]
            middle = coordinates.from_unit(np.full((1, len(coordinates)), 0.5))
            points[0, :count] = middle[0, :count]
        unit = coordinates.to_unit(points)
        chosen = [int(squares(unit[:, :count] - 0.5).argmin())]
        while len(chosen) < min(len(coordinates) + 2, 6):
            if not (apart := squares(unit[:, None] - unit[chosen]).min(axis=1)).any():
                break
            chosen.append(int(apart.argmax()))
        for place, point in enumerate(points[chosen]):
            # The greedy will meet a corner that has no solution again, and step inside.
            with suppress(*[SingularError] * bool(place and self._goal.random)):
                for _ in self._runs.run(point):
                    pass

    def _choose(self, least: int, last: Projected | None) -> None:
        """The basis, its sizes, and the way to project."""
        records = self._records
        if not any(each.factor.any() for each in records.taken):  # boundary values are the solution
            anything = random_uniform(
                self._problem.space.numbering, 1, self._goal.seed, Stream.START
            )
            records.stand_in(anything / self._problem.metric.norms(anything))

        def projected(way: Way) -> Projected:
            basis, sizes = self._bases.chosen(way, aim, least, self._goal.max_size)
            return self._projections.project(way, basis, sizes, last)

        ways, aim = self._bases.ways, _AIM * records.level / self._amplification
        now = projected(last.way if last else ways[0])
        is_poor = now.miss > max(_POOR * now.tail, _AIM * records.level)
        if is_poor and (now.system.size >= _AGAIN * self._tried or now.miss > 1):
            rivals = [projected(way) for way in ways if way != now.way]
            now = min([now, *rivals], key=lambda each: each.cost)
            self._tried = now.system.size
        now.system = self._projections.loosened(now.system)
        self._estimates: dict[tuple[object, ...], Array] = {}
        self._now, size = now, now.system.size
        self.sizes = Sizes(size, now.system.vectors - size)

    def _grow(self) -> None:
        self._choose(self.sizes.answer + 1 + self.sizes.answer // 12, self._now)

    @property
    def snapshots(self) -> Array:
        points = np.array([each.point for each in self._records.taken])
        return np.resize(points, (sum(self.sizes), points.shape[1]))

    @property
    def batch(self) -> int:
        return max(2, len(self._records.taken) // 3)

    def _at(self, sizes: Sizes, *, outputs: bool) -> LoopSystem:
        system = self._projections.with_outputs(self._now) if outputs else self._now.system
        if (system.size, system.vectors) != (sizes.answer, sum(sizes)):
            system = system.truncated(sizes.answer, sum(sizes))
        return replace(system, spread=self._spread[: len(system.output_names)])

    def estimate(self, values: Array, sizes: Sizes, slack: Array) -> Estimates:
        """Each costs two runs, so it is kept for as long as the model stays the same."""
        keys = [(sizes, *row) for row in np.column_stack([values, slack]).tolist()]
        if new := [at for at, key in enumerate(keys) if key not in self._estimates]:
            system, some = self._at(sizes, outputs=bool(self._goal.output_tol)), values[new]
            unit, schedule = self.domain.coordinates.to_unit(some), self._runs.schedule(some)
            table = estimate_table(
                self._problem.comm, system, schedule, self._goal, slack[new], unit
            )
            self._estimates |= zip((keys[at] for at in new), table, strict=True)
        return as_estimates([self._estimates[key] for key in keys], sum(sizes), values.shape[1])

    def _compared(self, system: LoopSystem, values: Array, *, is_taken: bool) -> Compared:
        def truth(index: int) -> Iterator[FullStep]:
            return self._runs.run(values[index], is_taken=is_taken)

        basis, schedule = self._now.basis, self._runs.schedule(values)
        accuracy = self._runs.accuracy
        return compared(self._problem, system, basis, schedule, truth, self._goal.tol, accuracy)

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        records, goal, errors = self._records, self._goal, np.zeros(len(values))
        if (is_new := ~self._take_checked(values)).any():
            found = self._compared(
                self._at(self.sizes, outputs=False), values[is_new], is_taken=True
            )
            errors[is_new], scales = (
                found.validation.relative_error,
                [x.scale for x in records.records],
            )
            ratio = np.median(relative(found.validation.error, found.best))
            self._amplification = float(np.clip(ratio, 1, 3 * self._amplification))
            # Corners have some slack, outputs their own tolerances, and a check may ask for more.
            levels = relative(allowed[is_new], np.array(scales[-is_new.sum() :]))
            wanted = levels[levels > 0].min(initial=records.level) if goal.tol else 0
            records.level = max(wanted, records.level / 10, 1e-11)
        self._grow()
        return errors

    def _take_checked(self, values: Array) -> Array:
        """Which of these points the last check has run at. Those runs now count."""
        found = np.zeros(len(values), bool)
        for each in self._records.records:
            is_same = (values == each.point).all(axis=1) & each.is_exact
            each.is_taken, found = each.is_taken or bool(is_same.any()), found | is_same
        return found

    def tune(self, training: Training, *, final: bool) -> bool:
        return False

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        return sizes

    def compare(self, values: Array, sizes: Sizes, estimates: Estimates, random: int) -> Validation:
        found = self._compared(self._at(sizes, outputs=True), values, is_taken=False)
        self._spread = np.maximum(1.5 * found.ratios.max(axis=0), 0.1)
        self._estimates.clear()
        return found.validation

    def mend_estimate(self, values: Array) -> bool:
        """All of the check's runs become snapshots, and the rules grow more exact."""
        for each in self._records.records:
            each.is_taken = True
        self._projections.fit.care *= 1.5
        self._grow()
        return True

    def model(self, sizes: Sizes, contents: Contents) -> LoopModel:
        system, way = self._at(sizes, outputs=True), self._now.way
        jacobians, some = self._newton.jacobians, self._runs.schedule(self.domain.training[:16])
        choices = [
            f"projection: {way}",
            f"full runs: {self._runs.count} of {self._runs.steps} steps, with "
            f"{jacobians.factorizations} factorization(s)",
            *jacobians.pool.notes,
        ]
        query = partial(system.answer.trace, some)
        report = replace(
            contents.report,
            projection="galerkin" if way.galerkin else "preconditioned",
            choices=(*choices, *contents.report.choices),
            cost=self._link.comm.bcast(
                with_times(contents.report.cost, self._runs.seconds, query, len(some))
            ),
        )
        fingerprint = self._link.fingerprint(contents.snapshots[0])
        basis = self._now.basis[:, : sum(sizes)].copy()
        contents = replace(contents, report=report, fingerprint=fingerprint, basis=basis)
        return LoopModel(contents, system, *self._band, self._problem.has_clock)
