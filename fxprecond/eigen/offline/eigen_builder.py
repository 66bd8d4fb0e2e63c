"""The eigen kind's ``Builder``: snapshots of modes, kept in the order of their importance."""

from dataclasses import replace
from functools import partial

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.eigen.model.eigen_answer import answer
from fxprecond.eigen.model.eigen_model import EigenModel, spare_for
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.eigen.model.window import Eigenpairs
from fxprecond.eigen.offline.eigen_estimates import estimates_of
from fxprecond.eigen.offline.eigen_validation import compared
from fxprecond.eigen.offline.mode_basis import ModeBasis
from fxprecond.eigen.offline.mode_solves import ModeSolves
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.greedy.domain import INSETS, Ranges, are_defined
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.reporting import with_times
from fxprecond.greedy.training import CORNER_SLACK, Training, ranking
from fxprecond.greedy.validation import Validation
from fxprecond.model.contents import Contents

#: A snapshot's direction joins the basis if it mends this share of the error that is allowed.
_WORTH_ADDING = 3e-3
#: A count costs a factorization. Where that is dear, more corners than this are sampled.
_MOST_DEAR_CORNERS = 64


class EigenBuilder:
    def __init__(
        self,
        problem: EigenProblem,
        goal: Goal,
        basis: ModeBasis,
        solves: ModeSolves,
        earlier: EigenModel | None,
    ) -> None:
        self._problem, self._goal, self._basis, self._solves = problem, goal, basis, solves
        self._window, self._comm = problem.survey.window, problem.comm
        self.domain = Ranges(problem.parameters, problem.coefficients, goal)
        self.least_size = min(self._window.followed, problem.size)
        self.snapshots = goal.training[:0]
        #: Solves that a count has vouched for, which a mend will ask for again.
        self._counted: dict[bytes, Eigenpairs] = {}
        self._corners: set[bytes] = set()
        #: Whether the basis is in order, and its size when last it was ordered for the tolerance.
        self._is_ordered, self._polished = True, 0
        if earlier is None:
            self._add(problem.survey.value, problem.survey.pairs, 0.0)
        else:
            basis.append(earlier.contents.vectors(earlier.vectors))
            self.snapshots = earlier.contents.snapshots

    @property
    def factors(self) -> Array:
        return np.array([factor.value[:-1] for factor in self._solves.pool.factors])

    @property
    def sizes(self) -> Sizes:
        vectors = size = len(self._basis)
        while size > self.least_size and size + spare_for(size) > vectors:
            size -= 1
        size = min(size, self._goal.max_size)
        return Sizes(size, vectors - size)

    @property
    def batch(self) -> int:
        return 1 + len(self._basis) // (6 * self._window.followed)

    def spare_for(self, size: int) -> int:
        return spare_for(size)

    def estimate(self, values: Array, sizes: Sizes, slack: Array) -> Estimates:
        return estimates_of(self._comm, self._basis.pencil.cut(*sizes), self._goal, values, slack)

    def _solve(self, value: Array, allowed: float, *, counted: bool) -> Eigenpairs:
        if (known := self._counted.get(value.tobytes())) is not None:
            return known
        basis = self._basis
        return self._solves.solve(value, basis.vectors, basis.pencil, allowed, counted=counted)

    def _add(
        self, value: Array, pairs: Eigenpairs, allowed: float, most: int | None = None
    ) -> None:
        room = self._goal.max_size + spare_for(self._goal.max_size) - len(self._basis)
        self._basis.add(value, pairs, _WORTH_ADDING * allowed, min(most or room, room))
        new = len(self._basis) - len(self.snapshots)
        self.snapshots = np.vstack([self.snapshots, np.tile(value, (new, 1))])
        self._is_ordered &= not new

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        before, errors = answer(self._basis.pencil.cut(*self.sizes), values), np.ones(len(values))
        for place, (value, limit) in enumerate(zip(values, allowed, strict=True)):
            pairs, vectors = self._solve(value, limit, counted=False), len(self._basis)
            true = pairs.values[pairs.first :][: self._window.count]
            if not before.failed[place]:
                errors[place] = (
                    abs(before.eigenvalues[place] - true) / self._window.scales(true)
                ).max()
            self._add(value, pairs, limit)
            if len(self._basis) == vectors and self._comm.bcast(errors[place] > limit):
                # Its modes lie among the spare vectors, as with a dozen wells. Only a new vector
                # has the basis ordered again, with this point among those that count.
                self._add(value, pairs, 0.0, 1)
        return errors

    def compare(self, values: Array, sizes: Sizes, estimates: Estimates, random: int) -> Validation:
        self._counted = {}
        for value, allowed in zip(values, estimates.allowed, strict=True):
            self._counted[value.tobytes()] = self._solve(value, allowed, counted=True)
        truths = (self._problem.wanted(self._counted[value.tobytes()]) for value in values)
        reduced = answer(self._basis.pencil.cut(*sizes), values)
        return compared(self._problem, reduced, values, truths, self._goal.tol)

    def tune(self, training: Training, *, final: bool) -> bool:
        if final and self._is_ordered:
            self._count_at_corners(training)
        if self._is_ordered and final and self._polished < len(self._basis):
            self._polished = len(self._basis)
            self._reorder(training, training.sample()[0], min(self._goal.tol, 1))
            return True
        if self._is_ordered:
            return False
        # A few modes for each vector show which directions matter.
        some = training.sample()[0]
        self._reorder(training, some[:: len(some) // len(self._basis) + 1], 0)
        return True

    def _reorder(self, training: Training, some: Array, aim: float) -> None:
        values = np.vstack([training.values[some], np.unique(self.snapshots, axis=0)])
        slack = np.where(training.is_corner[some], CORNER_SLACK, 1)
        slack = np.append(slack, np.ones(len(values) - len(some)))
        self._basis.reorder(values, slack, aim)
        self._is_ordered = True

    def _count_at_corners(self, training: Training) -> None:
        """No residual shows a mode that the basis lacks, and such modes come lowest at corners."""
        for value in self._corners_to_count(training):
            if value.tobytes() in self._corners:
                continue
            self._corners.add(value.tobytes())
            [pairs] = self._basis.pencil.pairs(value[None])
            if self._solves.lacks_modes(value, self._comm.bcast(pairs)):
                try:
                    found = self._solve(value, 0.0, counted=True)
                except SingularError as error:
                    training.step_inside(error, np.array([self._goal.random]))
                    return self._count_at_corners(training)
                self._add(value, found, min(self._goal.tol, 1e-4))
        return None

    def _corners_to_count(self, training: Training) -> Array:
        """All, if they are few enough. Of the user's own points, those that lie farthest out."""
        parameters, goal, inside = self._problem.parameters, self._goal, training.state.singular
        most = _MOST_DEAR_CORNERS if self._solves.pool.worth_iterating else self.domain.sample
        if not goal.checks or inside >= len(INSETS):
            return goal.training[:0]
        if not goal.random:
            distances = abs(parameters.to_unit(goal.training) - 0.5).sum(axis=1)
            return goal.training[ranking(distances)[: min(2 ** len(parameters), most)]]
        if 2 ** len(parameters) <= most:
            return training.values[training.is_corner][: 2 ** len(parameters)]
        unit = parameters.to_unit(self.domain.draw(most, Stream.CHECK)).round()
        values = parameters.from_unit(np.clip(unit, INSETS[inside], 1 - INSETS[inside]))
        return values[are_defined(self._problem.coefficients, values)]

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        return sizes

    def mend_estimate(self, values: Array) -> bool:
        return False

    def model(self, sizes: Sizes, contents: Contents) -> EigenModel:
        pencil: ReducedPencil = self._basis.pencil.cut(*sizes)
        report, solves = contents.report, self._solves
        choices = [
            f"estimate: from {sizes.spare} spare vector(s) and one factor",
            f"eigenvalues counted by inertia: at {len(self._corners)} corner(s), and in each check",
            *[f"held factors preconditioned {solves.iterated} solve(s)"] * (solves.iterated > 0),
        ]
        points = np.resize(self.domain.training, (32, len(self.domain.coordinates)))
        cost = with_times(report.cost, solves.seconds, partial(answer, pencil, points), len(points))
        report = replace(
            report,
            projection="galerkin",
            choices=(*choices, *solves.pool.notes, *report.choices),
            cost=self._comm.bcast(cost),
        )
        basis = self._basis.vectors[:, : pencil.vectors].copy(order="F")
        return EigenModel(replace(contents, report=report, basis=basis), pencil)
