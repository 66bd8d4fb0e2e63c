"""The reduced loop on each new basis, with rules that are exact enough over a whole run."""

from dataclasses import dataclass, replace

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import squares
from fxprecond.nonlinear.offline.subspace import Subspace
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule, Scheme
from fxprecond.stepping.offline.full_runs import FullRuns
from fxprecond.stepping.offline.loop_bases import Way
from fxprecond.stepping.offline.loop_fit import Instants, LoopFit
from fxprecond.stepping.offline.run_domain import run_domain
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: The last model's runs at this many other points show the rules what no snapshot has seen.
_OTHERS = 16
#: The rules grow this much more exact if the finer loop misses its own snapshots by over this share
#: of the tolerance. In a scheme of second order, each step's error goes on growing by itself.
_CARE, _MISS = 5.0, 0.25
#: The accuracies that are tried, on this many runs; and the error that they may cause. Both are
#: shares of the tolerance.
_ACCURACIES, _SOLVED, _SOLVES = (1, 0.3, 0.1, 0.03, 0.003), 8, 0.02


@dataclass(eq=False)
class Projected:
    """A reduced loop, and what it was made from."""

    way: Way
    basis: Array
    trial: Array
    known: Instants
    system: LoopSystem
    miss: float  # the greatest relative error of either loop, in the runs that it was made from
    tail: float  # the part of that which no run on the answer's vectors could avoid

    @property
    def cost(self) -> float:
        """In proportion to the size that it needs, if errors fall exponentially."""
        return self.system.size / -np.log(max(self.miss, 1e-16)) if self.miss < 1 else np.inf


class Projections:
    """Every method is collective. ``newton`` has pinned its P."""

    def __init__(
        self, problem: LoopProblem, newton: FullNewton, scheme: Scheme, runs: FullRuns, goal: Goal
    ) -> None:
        self._problem, self._runs, self._domain = problem, runs, run_domain(scheme, goal)
        self.fit, self._may_refit = LoopFit(problem, scheme, goal.seed), True
        self._subspace, self._count = Subspace(newton, goal.seed, galerkin=True), 0

    def with_outputs(self, own: Projected) -> LoopSystem:
        if own.system.output_names != self._problem.outputs:
            level = self._runs.snapshots.level
            own.system = self.fit.with_outputs(own.system, own.trial, own.known, level)
        return own.system

    def project(self, way: Way, basis: Array, sizes: Sizes, last: Projected | None) -> Projected:
        snapshots = self._runs.snapshots
        records, turn = snapshots.taken, snapshots.inner(snapshots.span, basis)
        schedule = self._runs.schedule(np.array([each.point for each in records]), sampled=True)
        states = np.array([each.states @ turn for each in records])
        scales = np.array([each.scale for each in records])
        scales = np.maximum(scales, 1e-3 * scales.max()) if scales.any() else scales + 1
        parts = [self._instants(schedule, states, scales), *self._others(last, basis, scales)]
        known = Instants(*map(np.concatenate, zip(*parts, strict=True)))
        self._subspace.galerkin = way.galerkin
        self._subspace.restart(basis)
        bases = self._subspace.bases(np.eye(basis.shape[1]), self.fit.lifts)
        # About how many steps it takes the solution to change by its own size.
        paths = np.sqrt(squares(np.diff(states[:, :, 0], axis=1))).sum(axis=1) / scales
        memory = max(self._runs.steps / max(np.median(paths), 1), 1)

        def missed(found: Array) -> float:
            gaps = states[:, :, 0].copy()
            gaps[..., : found.shape[3]] -= found[:, :, 0]
            return float(np.nan_to_num(np.sqrt(squares(gaps)).T / scales, nan=np.inf).max())

        def fitted() -> tuple[LoopSystem, float]:
            system = self.fit.system(basis, bases, known, sizes, snapshots.level, memory)
            return system, missed(self._states(system, schedule)[0])

        system, miss = fitted()
        while self._may_refit and system.residual.rules and miss > _MISS * snapshots.level:
            self.fit.care *= _CARE
            better, less = fitted()
            if not less < 0.7 * miss:  # the basis is at fault
                self.fit.care, self._may_refit = self.fit.care / _CARE, False
                break
            system, miss = better, less
        miss = max(miss, missed(self._states(system.answer, schedule)[0]))
        tail = missed(states[..., : sizes.answer])
        return Projected(way, basis, bases.trial, known, system, miss, tail)

    def loosened(self, system: LoopSystem) -> LoopSystem:
        """With the least accuracy of its solves that leaves some runs nearly as they are.

        A weld forgets such errors, and a nerve's pulse multiplies them by a hundred.
        """
        level = min(self._runs.snapshots.level, 0.02)
        schedule = self._runs.schedule(self._domain.training[:_SOLVED], sampled=True)

        def run(share: float) -> tuple[Array, Array]:
            return self._states(replace(system.answer, accuracy=max(share * level, 1e-9)), schedule)

        exact, scales = run(_ACCURACIES[-1])
        for share in _ACCURACIES[:-1]:
            errors = np.sqrt(squares((run(share)[0] - exact)[:, :, 0])).T
            if not (errors > _SOLVES * level * scales).any():
                break
        else:
            share = _ACCURACIES[-1]
        return replace(system, accuracy=max(share * level, 1e-9))

    def _instants(self, schedule: Schedule, states: Array, scales: Array) -> Instants:
        """From the coefficients ``(runs, kept steps, slots, vectors)``."""
        variables = np.stack([schedule.variables(step) for step in schedule.kept], axis=1)
        states = np.concatenate([states, self.fit.lifts_at(schedule)], axis=3)
        scales = np.repeat(scales, len(schedule.kept))
        return Instants(np.concatenate(variables), np.concatenate(states), scales)

    def _states(self, system: LoopSystem, schedule: Schedule) -> tuple[Array, Array]:
        """A loop's coefficients ``(runs, kept steps, slots, vectors)``, and scales."""
        kept = set(schedule.kept.tolist())

        def table(some: Array) -> Array:
            found = []
            for step, _, now in system.steps(schedule[some]):
                found += [now.states[..., : system.vectors].reshape(len(some), -1)] * (step in kept)
            return np.column_stack([now.scales, *found])

        with np.errstate(all="ignore"):
            whole = share_out(self._problem.comm, table, np.arange(len(schedule)))
        return whole[:, 1:].reshape(len(schedule), len(kept), -1, system.vectors), whole[:, 0]

    def _others(self, last: Projected | None, basis: Array, typical: Array) -> list[Instants]:
        if last is None or not last.system.residual.rules:
            return []
        self._count += 1
        training = self._domain.training
        points = np.roll(training, -self._count * _OTHERS, axis=0)[:_OTHERS]
        schedule = self._runs.schedule(points, sampled=True)
        states, scales = self._states(last.system, schedule)
        good = np.flatnonzero(
            np.isfinite(states).all(axis=(1, 2, 3)) & (scales < 3 * typical.max())
        )
        if not len(good):
            return []
        states = states[good] @ self._runs.snapshots.inner(last.basis, basis)
        found = self._instants(schedule[good], states, np.maximum(scales[good], typical.min()))
        return [Instants(*(each[::2] for each in found))]
