"""The reduced loop on each new basis, with rules that are exact enough over a whole run."""

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.balance import field_masks
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import squares
from fxprecond.nonlinear.offline.subspace import Subspace, needs_preconditioning
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule, Scheme
from fxprecond.stepping.offline.full_runs import FullRuns
from fxprecond.stepping.offline.loop_fit import Instants, LoopFit
from fxprecond.stepping.offline.run_domain import run_domain
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: The last model's runs at this many other points show the rules what no snapshot has seen.
_OTHERS = 16
#: The rules grow this much more exact if the finer loop misses its own snapshots by over this share
#: of the tolerance. In a scheme of second order, each step's error goes on growing by itself.
_CARE, _MISS = 5.0, 0.25


class Projections:
    """Every method is collective.

    Attributes:
        basis: That of the latest system.
    """

    def __init__(
        self,
        problem: LoopProblem,
        newton: FullNewton,
        scheme: Scheme,
        runs: FullRuns,
        goal: Goal,
        projection: str | None,
    ) -> None:
        self._problem, self._runs, self._domain = problem, runs, run_domain(scheme, goal)
        self.fit, self._may_refit, middle = LoopFit(problem, scheme, goal.seed), True, runs.middle
        assert middle is not None
        instance = problem.instance(middle.variables, middle.states[:, 1:])
        newton.linearize(instance, problem.free_part(middle.states[:, :1])[:, 0])
        newton.jacobians.pin()
        is_coupled = needs_preconditioning(newton, field_masks(problem.residual.dofs).shape[1])
        self.galerkin = projection == "galerkin" if projection else not is_coupled
        self._subspace = Subspace(newton, goal.seed, galerkin=self.galerkin)
        self._system: LoopSystem | None = None
        self._count, self.basis = 0, np.empty((0, 0))

    def system(self, *, outputs: bool) -> LoopSystem:
        assert self._system is not None
        if outputs and self._system.output_names != self._problem.outputs:
            level = self._runs.snapshots.level
            self._system = self.fit.with_outputs(self._system, self._trial, self._known, level)
        return self._system

    def project(self, basis: Array, sizes: Sizes) -> None:
        snapshots = self._runs.snapshots
        records, turn = snapshots.taken, snapshots.inner(snapshots.span, basis)
        schedule = self._runs.schedule(np.array([each.point for each in records]), sampled=True)
        states = np.array([each.states @ turn for each in records])
        scales = np.array([each.scale for each in records])
        scales = np.maximum(scales, 1e-3 * scales.max()) if scales.any() else scales + 1
        parts = [self._instants(schedule, states, scales), *self._others(basis, scales)]
        self._known = known = Instants(*map(np.concatenate, zip(*parts, strict=True)))
        self._subspace.restart(basis)
        bases = self._subspace.bases(np.eye(basis.shape[1]), self.fit.lifts)
        self.basis, self._trial = basis, bases.trial
        # About how many steps it takes the solution to change by its own size.
        paths = np.sqrt(squares(np.diff(states[:, :, 0], axis=1))).sum(axis=1) / scales
        memory = max(self._runs.steps / max(np.median(paths), 1), 1)

        def fitted() -> tuple[LoopSystem, float]:
            system = self.fit.system(basis, bases, known, sizes, snapshots.level, memory)
            if not (self._may_refit and system.residual.rules):
                return system, 0.0
            found = self._states(system, schedule)[0][:, :, 0]
            misses = np.sqrt(squares(found - states[:, :, 0])).max(axis=1) / scales
            return system, float(np.nan_to_num(misses, nan=np.inf).max())

        self._system, miss = fitted()
        while miss > _MISS * snapshots.level:
            self.fit.care *= _CARE
            system, less = fitted()
            if not less < 0.7 * miss:  # the basis is at fault
                self.fit.care, self._may_refit = self.fit.care / _CARE, False
                break
            self._system, miss = system, less

    def _instants(self, schedule: Schedule, states: Array, scales: Array) -> Instants:
        """From the coefficients ``(runs, kept steps, slots, vectors)``."""
        variables = np.stack([schedule.variables(step) for step in schedule.kept], axis=1)
        states = np.concatenate([states, self.fit.lifts_at(schedule)], axis=3)
        scales = np.repeat(scales, len(schedule.kept))
        return Instants(np.concatenate(variables), np.concatenate(states), scales)

    def _states(self, system: LoopSystem, schedule: Schedule) -> tuple[Array, Array]:
        """The finer loop's coefficients ``(runs, kept steps, slots, vectors)``, and scales."""
        kept = set(schedule.kept.tolist())

        def table(some: Array) -> Array:
            found = []
            for step, _, now in system.steps(schedule[some]):
                found += [now.states[..., : system.vectors].reshape(len(some), -1)] * (step in kept)
            return np.column_stack([now.scales, *found])

        with np.errstate(all="ignore"):
            whole = share_out(self._problem.comm, table, np.arange(len(schedule)))
        return whole[:, 1:].reshape(len(schedule), len(kept), -1, system.vectors), whole[:, 0]

    def _others(self, basis: Array, typical: Array) -> list[Instants]:
        if self._system is None or not self._system.residual.rules:
            return []
        self._count += 1
        training = self._domain.training
        points = np.roll(training, -self._count * _OTHERS, axis=0)[:_OTHERS]
        schedule = self._runs.schedule(points, sampled=True)
        states, scales = self._states(self._system, schedule)
        good = np.flatnonzero(
            np.isfinite(states).all(axis=(1, 2, 3)) & (scales < 3 * typical.max())
        )
        if not len(good):
            return []
        states = states[good] @ self._runs.snapshots.inner(self.basis, basis)
        found = self._instants(schedule[good], states, np.maximum(scales[good], typical.min()))
        return [Instants(*(each[::2] for each in found))]
