"""A nonlinear model under construction.

The basis is the POD of all snapshots, so it turns at each step, and the forms are projected anew.
The last model's solutions are the samples of the next one's rules, and the start of its Newton.
"""

from dataclasses import fields, replace
from functools import partial

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.balance import field_masks
from fxprecond.greedy.domain import INSETS, Ranges
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.reporting import with_times
from fxprecond.greedy.training import Training, ranking
from fxprecond.greedy.validation import Validation
from fxprecond.model.contents import Contents
from fxprecond.model.stacks import relative, squares
from fxprecond.nonlinear.model.nonlinear_model import NonlinearModel, spare_for
from fxprecond.nonlinear.model.nonlinear_system import ROUND_OFF, NonlinearSystem
from fxprecond.nonlinear.offline.known import Known, on_branch, safe_guesses
from fxprecond.nonlinear.offline.scales import Scales
from fxprecond.nonlinear.offline.subspace import Bases, Subspace, needs_preconditioning
from fxprecond.nonlinear.offline.system_fit import SystemFit
from fxprecond.nonlinear.offline.truths import DIGITS, Truths
from fxprecond.nonlinear.problem.branch import Branch
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.nonlinear.problem.residual_problem import ResidualProblem

#: Rules are fitted, and Newton's start is drawn, through the snapshots and this many fixed points,
#: and as many of the hardest ones. Without those, rules fail in a steep corner, as in `reaction`.
_CENTRES, _HARDEST = 96, 40
#: The remainder is only sketched, so it may be at most this share of the tolerance.
_REMAINDER = 0.7
#: An output's unknown error, in units of its typical size, until a check measures it.
_SPREAD = 2.5
#: The training points that Newton's start may draw on.
_MOST_POINTS = 1000
#: The last singular values of the snapshots fall faster than the errors will, by about this.
_OPTIMISM = 2
#: Rules are fitted anew to a model that has under this share of the vectors, or of the tolerance.
_SMALLER, _NEAR_TOL = 0.9, 0.4
#: An estimate may be under this share of that with all vectors, at this share of the points.
_AGREEMENT, _DISAGREEING = 0.8, 0.04


class NonlinearBuilder:
    """The nonlinear kind's ``Builder``."""

    least_size = 1
    spare_for = staticmethod(spare_for)

    def __init__(
        self,
        problem: ResidualProblem,
        newton: FullNewton,
        goal: Goal,
        earlier: NonlinearModel | None,
        projection: str | None,
    ) -> None:
        self._problem, self._newton, self._goal = problem, newton, goal
        self.domain = Ranges(problem.parameters, problem.coefficients, goal, sample=128)
        self._fit, self._spread = (
            SystemFit(problem, goal.seed, goal.tol),
            np.full(len(problem.outputs), _SPREAD),
        )
        self._tol = goal.tol if 0 < goal.tol < np.inf and not goal.output_tol else 0.0
        self._limits = np.array([goal.output_tol.get(name, np.inf) for name in problem.outputs])
        corners = self.domain.corners(INSETS[0])[: 2 ** min(len(problem.parameters), 5)]
        self._centres = np.vstack([corners] * goal.random + [goal.training])[:_CENTRES]
        self._hardest = self._failed = self._centres[:0]
        #: The last sweep's worst finite excess, and its failures.
        self._worst, self._failures = np.inf, 0
        if earlier is None:
            self._begin(projection)
        else:
            self._resume(earlier, projection or earlier.contents.report.projection)

    def _pin(self, value: Array, solution: Array, projection: str | None) -> None:
        """P is the inverse of the Jacobian at this solution."""
        newton, self.factors = self._newton, value[None]
        newton.linearize(newton.instance(value), solution)
        newton.jacobians.pin()
        is_coupled = needs_preconditioning(newton, field_masks(newton.residual.dofs).shape[1])
        galerkin = projection == "galerkin" if projection else not is_coupled
        self._subspace = Subspace(newton, self._goal.seed, galerkin=galerkin)

    def _begin(self, projection: str | None) -> None:
        """Solve in the middle of the ranges, and at a few points that are far apart."""
        problem, goal = self._problem, self._goal
        points = np.vstack([problem.middle[None]] * goal.random + [goal.training])
        unit = problem.parameters.to_unit(points)
        chosen = [int(squares(unit - 0.5).argmin())]
        while (
            len(chosen) < 4 and (apart := squares(unit[:, None] - unit[chosen]).min(axis=1)).any()
        ):
            chosen.append(int(apart.argmax()))
        branch = problem.branch(self._newton, points[chosen[0]])
        self._truths = Truths(problem, branch, self._tol)
        self._solved = points[chosen]
        solutions = self._truths.at(self._solved, keep=True)
        self._pin(self._solved[0], solutions[:, 0], projection)
        self._subspace.add(solutions, self._truths.noise(self._solved, solutions))
        if not self._subspace.span.shape[1]:  # the boundary values are the whole solution
            anything = random_uniform(problem.space.numbering, 1, goal.seed, Stream.START)
            self._subspace.span = anything / problem.metric.norms(anything)
            self._subspace.coordinates = self._subspace.padded(self._subspace.coordinates)
        self._rebuild(Known(self._solved[:0], self._subspace.coordinates[:0]))

    def _resume(self, earlier: NonlinearModel, projection: str) -> None:
        basis, branch = earlier.contents.vectors(earlier.vectors), Branch(self._newton)
        self._solved, self._truths = earlier.solved, Truths(self._problem, branch, self._tol)
        for value, solution in zip(earlier.solved, earlier.solutions, strict=True):
            branch.keep(value, basis @ solution)
        self._pin(branch.values[0], branch.solutions[0], projection)
        self._subspace.span, self._subspace.coordinates = basis, earlier.solutions
        self._fit.exact = Known(earlier.solved, earlier.solutions)
        self._rebuild(self._fit.solved(earlier.system, self._centres))

    def _rebuild(self, last: Known) -> None:
        """The system on all vectors, given the last one's solutions as coordinates in the span."""
        subspace, fit = self._subspace, self._fit
        whole = self._problem.whole(subspace.span @ subspace.coordinates.T, self._solved)
        scales = self._problem.metric.sizes(whole)[1]
        self._rotation, self._values = subspace.principal(
            1 / np.maximum(scales, 1e-3 * scales.max() + 1e-300)
        )
        self._bases = subspace.bases(self._rotation)
        fit.exact = exact = Known(self._solved, subspace.coordinates @ self._rotation)
        known = exact.joined(
            Known(last.values, subspace.padded(last.coefficients) @ self._rotation)
        )
        # Once snapshots bring nothing new, the rules are all of the error that is left.
        sizes = Sizes(sum(self.sizes), 0) if subspace.is_exhausted else self.sizes
        system = fit.system(self._bases, known, sizes, self._tol or 1e-9)
        self._known = exact.joined(fit.solved(system, self._points))
        self._whole = self._system = replace(system, start=fit.start(self._known))
        self._scales = Scales(self._bases.gram, self._bases.levels, fit.states(self._known))
        self._checked: tuple[Array, Array] | None = None

    @property
    def _points(self) -> Array:
        return np.vstack([self._centres, self._hardest, self._failed])

    @property
    def snapshots(self) -> Array:
        return self._solved[: self._subspace.span.shape[1]]

    @property
    def sizes(self) -> Sizes:
        vectors = self._subspace.span.shape[1]
        size = max([1, *(size for size in range(vectors) if size + spare_for(size) <= vectors)])
        if self._subspace.is_exhausted:  # no more will come, and the finer solution needs none
            size = max(size, vectors - 2)
        return Sizes(size, vectors - size)

    @property
    def batch(self) -> int:
        """Half as many again, or as few as should do: a rule's fit costs the cube of the basis."""
        size, count, values = self.sizes.answer, len(self._solved), self._values
        if self._failures > _HARDEST // 4 or size >= len(values) or self._worst == np.inf:
            return max(3, count // 2)
        if self._worst <= 1:
            return 3
        size = int((values > values[size] / (_OPTIMISM * self._worst)).sum())
        return max(3, count // 6, min(size + spare_for(size) - len(values), count // 2))

    def _columns(self, vectors: int) -> Array:
        """The entries of the whole system's state that one of fewer vectors has."""
        return np.delete(np.arange(len(self._whole.gram)), np.arange(vectors, self._whole.vectors))

    def _narrowed(self, vectors: int) -> tuple[Bases, Known]:
        bases, columns = self._bases, self._columns(vectors)
        test = np.delete(bases.test, np.arange(vectors, self._whole.vectors), axis=1)
        gram = bases.gram[np.ix_(columns, columns)]
        known = Known(self._known.values, self._known.coefficients[:, :vectors])
        return Bases(bases.trial[:, columns], test, gram, bases.levels[columns]), known

    def _at(self, sizes: Sizes, outputs: bool) -> NonlinearSystem:
        """The system of these sizes: the one that ``finish`` made, or a part of the whole."""
        is_own = self._system.vectors == sum(sizes)
        system = self._system if is_own else self._whole
        if outputs and system.output_names != self._problem.outputs:
            level = DIGITS * self._tol or 1e-9
            fitted = self._fit.with_outputs(system, *self._narrowed(system.vectors), level)
            self._whole = fitted if system is self._whole else self._whole
            self._system = fitted if system is self._system else self._system
            system = fitted
        if (system.size, system.vectors) != (sizes.answer, sum(sizes)):
            system = system.truncated(sizes.answer, sum(sizes))
        return replace(system, spread=self._spread[: len(system.output_names)])

    def estimate(self, values: Array, sizes: Sizes, slack: Array) -> Estimates:
        system = self._at(sizes, bool(self._goal.output_tol))
        with np.errstate(all="ignore"):
            given = np.column_stack([values, slack])
            table = share_out(self._problem.comm, partial(self._table, system), given)
        first = len(fields(Estimates)) - 1
        found = Estimates(*table[:, :first].T, table[:, first:])  # type: ignore[call-arg]
        if sum(sizes) == self._whole.vectors or len(values) > self.domain.sample:
            # They stay centres of the start, or they would fail again.
            self._failed = np.vstack([self._failed, values[np.isinf(found.excess)]])[-_HARDEST:]
        if len(values) >= self.domain.sample:
            self._hardest = values[ranking(found.need)[:_HARDEST]]
            excess = found.excess[found.limited == 0]
            self._worst = excess[excess < np.inf].max(initial=0)
            self._failures = int(np.isinf(excess).sum())
        return replace(found, limited=found.limited > 0)

    def _table(self, system: NonlinearSystem, given: Array) -> Array:
        """The fields of ``Estimates`` side by side, for rows of a point and its slack."""
        roots, strays = on_branch(system, self._fit.exact, given[:, :-1])
        slack, vectors = given[:, -1], system.vectors
        z = np.zeros((len(given), len(self._whole.gram)))
        z[:, self._columns(vectors)] = roots.z
        scales, failed, error = self._scales(z), ~(roots.error < np.inf) | strays, roots.error
        rest, round_off = (
            np.sqrt(squares(roots.remainder)),
            30 * (ROUND_OFF * roots.norm + system.noise),
        )
        # With no tolerance to reach, any tiny one puts the points in the same order.
        allowed = scales * (self._goal.tol or 1e-30) if self._goal.tol < np.inf else np.inf * slack
        if self._goal.output_tol:
            bands = (system.spread * roots.unknown / self._limits).max(axis=1)
            allowed = np.fmin(allowed, error / bands)
        allowed = allowed * slack
        need = np.where(rest > round_off, relative(rest, allowed), 0) + 1e-3 * relative(
            error, allowed
        )
        need = np.where(error > round_off, need, 0)
        tail = relative(np.sqrt(squares(z[:, system.size : vectors])), scales)
        # What a snapshot would bring: the remainder, and the vectors that snapshots hardly hold.
        leverage = z[:, : self._whole.vectors] / (self._values + 1e-14 * self._values[0])
        ways = np.hstack([x / np.sqrt(squares(x))[:, None] for x in (roots.remainder, leverage)])
        excess = relative(np.maximum(error, rest / _REMAINDER), allowed)
        return np.column_stack(
            [
                np.where(failed, np.inf, relative(error, roots.norm)),
                np.nan_to_num(scales),
                np.nan_to_num(allowed, posinf=0),
                np.where(failed, np.inf, excess),
                np.where(failed, np.inf, need),
                (error <= round_off) & ~strays,
                np.ones(len(given)),
                np.where(failed, np.inf, tail),
                np.where(failed, 0, tail),
                np.nan_to_num(ways * need[:, None] / 2**0.5, posinf=0, neginf=0),
            ]
        )

    def _basis(self, vectors: int) -> Array:
        return self._subspace.span @ self._rotation[:, :vectors]

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        system, basis = self._whole, self._basis(self._whole.vectors)
        guesses = self._problem.comm.bcast(safe_guesses(system, self._fit.exact, values))
        solutions = self._truths.at(values, basis @ guesses.T, allowed, keep=True)
        answers = basis[:, : system.size] @ np.nan_to_num(guesses[:, : system.size]).T
        norms = self._problem.metric.sizes(self._problem.whole(solutions, values))[0]
        errors = relative(self._problem.metric.norms(solutions - answers), norms)
        self._take(values, solutions, allowed)
        return errors

    def _take(self, values: Array, solutions: Array, allowed: Array | None = None) -> None:
        last = self._fit.solved(self._whole, self._points)
        last = Known(last.values, last.coefficients @ self._rotation.T)
        self._solved = np.vstack([self._solved, values])
        self._subspace.add(solutions, self._truths.noise(values, solutions, allowed))
        self._rebuild(last)

    def tune(self, training: Training, *, final: bool) -> bool:
        return False

    def _errors(self, values: Array, sizes: Sizes) -> Array:
        """The estimate at each point, and then the answer's coefficients."""
        system = self._at(sizes, False)

        def rows(mine: Array) -> Array:
            roots = system.solve(mine)
            return np.column_stack([roots.error, roots.z[:, : sizes.answer]])

        return share_out(self._problem.comm, rows, values)

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        """Take enough spare vectors, and rules for these sizes alone if they do as well."""
        self._known = self._known.joined(self._fit.solved(self._whole, self._points))
        self._system = self._whole = replace(self._whole, start=self._fit.start(self._known))
        size, most = sizes.answer, self._whole.vectors
        values = training.values[training.sample()[0]]
        best = self._errors(values, Sizes(size, most - size))

        def agrees(sizes: Sizes) -> bool:
            """With all vectors. The probes miss much if the Jacobian turns, as `rubber`'s does."""
            own = self._errors(values, sizes)
            errors = np.sqrt(best[:, 0] ** 2 + squares(best[:, 1:] - own[:, 1:]))
            return bool(np.mean(own[:, 0] < _AGREEMENT * errors) <= _DISAGREEING)

        while sum(sizes) < most and not agrees(sizes):
            sizes = Sizes(size, min(sizes.spare + 1 + size // 8, most - size))
        is_alike = (
            sum(sizes) >= _SMALLER * most and self._tol and estimates.excess.max() > _NEAR_TOL
        )
        if self._whole.residual.rules and not is_alike:
            level = DIGITS * self._tol or 1e-9
            self._system = self._fit.system(*self._narrowed(sum(sizes)), sizes, level)
            found = training.estimate(training.all, sizes)
            before, now = (x.excess[~x.limited].max(initial=0) for x in (estimates, found))
            # The whole's rules are no judge of an answer that is far under the tolerance.
            if not now <= max(1.05, before) or (before > _NEAR_TOL and not agrees(sizes)):
                self._system = self._whole
        system = self._at(sizes, False)
        self._system = self._fit.with_nearer_start(system, training.values[:_MOST_POINTS])
        return sizes

    def compare(self, values: Array, sizes: Sizes, estimates: Estimates, random: int) -> Validation:
        system, basis = self._at(sizes, True), self._basis(sum(sizes))
        truth, solutions, ratios = self._truths.compare(
            system, basis, self._fit.exact, values, self._goal.tol, estimates.allowed
        )
        self._truths.look_for_other_branches(values[:random], solutions, estimates.scales)
        self._checked = values, solutions
        # Of some 16 points, twice the worst covers well over 95% of all.
        self._spread = np.maximum(2 * ratios.max(axis=0, initial=0), 0.01 * _SPREAD)
        return truth

    def mend_estimate(self, values: Array) -> bool:
        """The worst of these become snapshots, and the rules grow more exact."""
        if self._checked is None:
            return False
        self._fit.care *= 1.3
        (checked, solutions), values = self._checked, values[: self.batch]
        solutions = solutions[:, (checked == values[:, None]).all(axis=2).argmax(axis=1)]
        for value, solution in zip(values, solutions.T, strict=True):
            self._truths.branch.keep(value, solution)
        self._take(values, solutions)
        return True

    def model(self, sizes: Sizes, contents: Contents) -> NonlinearModel:
        system, galerkin = self._at(sizes, True), self._subspace.galerkin
        jacobians, some = self._newton.jacobians, self._goal.training[:128]
        choices = [
            f"projection: {'Galerkin' if galerkin else 'preconditioned by the inverse Jacobian'}",
            f"full solves: {self._truths.count}, with {jacobians.factorizations} factorization(s)",
            *jacobians.pool.notes,
        ]
        cost = with_times(
            contents.report.cost, self._truths.seconds, partial(system.solve, some), len(some)
        )
        states = self._fit.states(self._known)
        report = replace(
            contents.report,
            projection="galerkin" if galerkin else "preconditioned",
            choices=(*choices, *contents.report.choices),
            cost=self._problem.comm.bcast(cost),
            varying=self._problem.comm.bcast(self._scales.greatest_share(states)),
            doubts=(*contents.report.doubts, *self._truths.branch.doubts.values()),
        )
        fingerprint, basis = self._problem.fingerprint(self._solved[0]), self._basis(sum(sizes))
        contents = replace(contents, report=report, fingerprint=fingerprint, basis=basis)
        solutions = self._subspace.coordinates @ self._rotation[:, : sum(sizes)]
        return NonlinearModel(contents, system, self._solved, solutions)
