"""Full solutions, for snapshots and for the truth that a model is compared with.

Where factors are dear, they come by GMRES from the reduced solution, with the interpolated inverse
P of a few held factors. A solution stands once its true residual r has fallen far enough, and
``‖P r‖_X`` agrees that it has. A point that does not get there is factorized.
"""

import math
import time

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.gmres import Goal
from fxprecond.algebra.iteration import combine, iterate
from fxprecond.algebra.point_inverse import RTOL
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.stacks import relative
from fxprecond.model.weights import solve_each
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.offline.held_factors import HeldFactors, Keeper, SpanKeeper, Weighting

#: A snapshot's error, as a share of the model's: of what it has, and of what it may have in the
#: end. Exact snapshots give no smaller a basis.
_SNAPSHOT_SHARE = 0.2
#: How far a true residual falls under the reduced solution's: in a check, and in ``validate``.
_CHECK_DROP, _VALIDATION_DROP = 2e-3, 1e-6
#: An error falls less than its residual. It may fall short by this factor, and P may underrate it
#: by the other, before the iteration goes on.
_SLACK, _BLIND_SLACK = 4, 10
_ROUNDS, _LEAST_STEPS, _LEAST_DROP, _LOOSEST = 3, 12, 1e-11, 1e-4
#: The shortest and longest cycles of GMRES, and the vectors of a system beside two for each step.
_RESTARTS, _AT_WORK = (10, 40), 8
#: The most systems that advance together, and the largest share of the budget for their vectors.
_WIDEST, _KRYLOV_SHARE = 12, 0.15


class FullSolves:
    """Every method is collective, and raises ``SingularError`` at a singular point.

    Args:
        problem: The problem.
        pool: Its pool.
        keeper: The growing model whose factors the pool holds. Without one, truths are for
            ``validate``.
    """

    def __init__(
        self, problem: AffineProblem, pool: FactorPool, keeper: Keeper | None = None
    ) -> None:
        self.problem, self.pool = problem, pool
        self._held = HeldFactors(pool, keeper or SpanKeeper(problem, pool))
        self._validates = keeper is None
        #: The least time that one full solve has taken, with its factorization.
        self.seconds = np.inf

    @property
    def iterates(self) -> bool:
        """Whether solutions come by iteration, so that factors are dear and worth keeping."""
        return self.pool.worth_iterating

    @property
    def most_held(self) -> int:
        """How many factors the iteration wants the pool to hold."""
        return self._held.most if self.iterates else 0

    @property
    def _vectors(self) -> float:
        """How many vectors the budget allows the iteration."""
        return _KRYLOV_SHARE * self.pool.budget / (self.problem.size * self.problem.dtype.itemsize)

    @property
    def _restart(self) -> int:
        """Most solves take under ten steps, so short cycles cost less than narrow batches do."""
        return int(np.clip((self._vectors / _WIDEST - _AT_WORK) / 2, *_RESTARTS))

    @property
    def _system_bytes(self) -> int:
        return (2 * self._restart + _AT_WORK) * self.problem.size * self.problem.dtype.itemsize

    @property
    def _width(self) -> int:
        return min(max(int(_KRYLOV_SHARE * self.pool.budget / self._system_bytes), 1), _WIDEST)

    @property
    def bytes(self) -> int:
        """The most that the iteration's own vectors take, over all ranks."""
        return self._width * self._system_bytes if self.iterates else 0

    def direct(self, values: Array, keep: int = 0) -> Array:
        """A factorization at each point. The pool keeps the first ``keep``."""
        began = time.monotonic()
        solutions = self.pool.solve(values, self.problem.rhs.at(values), keep=keep)
        rounds = max(-(-len(values) // self.pool.groups), 1)
        self.seconds = min(self.seconds, (time.monotonic() - began) / rounds)
        return solutions

    def snapshots(
        self, values: Array, system: ReducedSystem, basis: Array, allowed: Array
    ) -> Array:
        """Solutions for the basis, of a model that may have these absolute errors in the end."""
        if not self.iterates:
            return self.direct(values)
        guesses, errors = _reduced(system, basis, values)
        drops = _SNAPSHOT_SHARE * np.fmin(relative(allowed, errors), 1)
        return self._improved(values, guesses, drops, allowed, may_add=True)

    def truths(self, values: Array, system: ReducedSystem, basis: Array) -> Array:
        """Solutions that are far better than the model's, whatever its P is worth."""
        if not self.iterates:
            return self.direct(values)
        guesses, _ = _reduced(system, basis, values)
        drops = np.full(len(values), _VALIDATION_DROP if self._validates else _CHECK_DROP)
        # A factor that a check added would change the model that it checks.
        solutions = self._improved(values, guesses, drops, np.inf * drops, may_add=self._validates)
        if system.galerkin is None:
            return solutions
        # Galerkin's outputs can be far better than its solutions. A last step in the basis, which
        # is taken only if it is small, makes those of the truths as much better.
        problem, basis = self.problem, basis[:, : system.vectors]
        rests = problem.rhs.at(values) - problem.operator.apply(values, solutions)
        matrices = np.tensordot(system.theta(values), system.galerkin.operator, 1).mT
        steps = solve_each(matrices, blocks.inner(problem.comm, basis, rests).T)
        small = np.linalg.norm(steps, axis=1) <= 0.02 * problem.norms(solutions - guesses)
        return solutions + basis @ problem.comm.bcast(np.where(small, steps.T, 0))

    def _improved(
        self, values: Array, guesses: Array, drops: Array, allowed: Array, *, may_add: bool
    ) -> Array:
        """Solutions whose errors are these ``drops`` of the guesses', and under ``allowed``."""
        problem, solutions = self.problem, guesses.astype(self.problem.dtype, order="F")
        done = np.zeros(len(values), bool)
        for some in np.array_split(np.arange(len(values)), math.ceil(len(values) / self._width)):
            if weighting := self._held.weighting(values[some], may_add=may_add):
                solutions[:, some], done[some] = self._iterated(
                    values[some], weighting, guesses[:, some], drops[some], allowed[some]
                )
        if len(left := np.flatnonzero(~done)):
            starts = np.nan_to_num(solutions[:, left], posinf=0, neginf=0)
            # Truths set no limit of their own, and get all the digits.
            limits = _SNAPSHOT_SHARE * np.nan_to_num(allowed[left], posinf=0)
            rtol = np.clip(relative(limits, problem.norms(starts)).min(), RTOL, _LOOSEST)
            loads, rtol = problem.rhs.at(values[left]), problem.comm.bcast(rtol)
            solutions[:, left] = self.pool.solve(values[left], loads, guess=starts, rtol=rtol)
        return solutions

    def _iterated(
        self, values: Array, weighting: Weighting, guesses: Array, drops: Array, allowed: Array
    ) -> tuple[Array, Array]:
        """One batch of solutions, and which of them stand."""
        problem, pool, (weights, blindness) = self.problem, self.pool, weighting
        loads = problem.rhs.at(values)
        rests = loads - problem.operator.apply(values, guesses)
        sizes, starts = (blocks.column_norms(problem.comm, block) for block in (loads, rests))
        # A guess whose residual exceeds the load, as near a resonance, sets no standard.
        goals = drops * np.minimum(relative(sizes, starts), 1)
        # A round may cost half of what a factorization does.
        steps = max(int(pool.factor_work / (pool.apply_work + pool.product_work) / 2), _LEAST_STEPS)
        corrections, done = np.zeros_like(rests), np.zeros(len(values), bool)
        live = np.arange(len(values))
        for _ in range(_ROUNDS):
            goal = Goal(
                problem.comm.bcast(np.maximum(goals[live], _LEAST_DROP)), steps, self._restart
            )
            given = (values[live], weights[live], rests[:, live], corrections[:, live])
            found, reached, _ = iterate(pool, *given, goal)
            corrections[:, live] = found
            left = rests[:, live] - problem.operator.apply(values[live], found)
            errors = problem.norms(combine(pool, weights[live], left))
            errors *= np.maximum(blindness[live] / _BLIND_SLACK, 1)
            limits = np.fmin(_SLACK * drops[live] * problem.norms(found), allowed[live] / 2)
            # A snapshot at round-off is allowed nothing, and has nothing more to gain.
            limits = np.maximum(limits, _LEAST_DROP * problem.norms(found + guesses[:, live]))
            converged = reached <= goal.rtol
            short = converged & (errors > limits)
            goals[live[short]] = reached[short] * limits[short] / errors[short] / 3
            # A system that has come half of the way should be done in another round.
            stands, is_near = converged & (errors <= limits), reached**2 <= goal.rtol
            done[live], is_near = problem.comm.bcast((stands, is_near))
            live = live[is_near & ~done[live]]
            if not len(live):
                break
        return guesses + corrections, done


def _reduced(system: ReducedSystem, basis: Array, values: Array) -> tuple[Array, Array]:
    """The model's best solutions, or zero where it fails, and their estimated errors."""
    chunks = list(system.solve(values))
    finer = np.vstack([solved.finer for solved in chunks])
    finer = np.where(np.isfinite(finer).all(axis=1, keepdims=True), finer, 0)
    errors = np.concatenate([solved.error for solved in chunks])
    return (finer @ basis[:, : finer.shape[1]].T).T, errors
