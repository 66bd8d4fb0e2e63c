"""Full solutions, for snapshots and for the truth that a model is compared with.

Where factors are dear, they come by GMRES from the reduced solution, with the best P of a few held
factors. A solution is accepted once its true residual r has fallen far enough, and ``‖P r‖_X``
agrees that it has. A point that does not get there is factorized.
"""

import time

import numpy as np

from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.iteration import Batches, combine
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.stacks import relative
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.offline.held_factors import FactorOwner, HeldFactors

#: A snapshot's error, as a share of the model's: of what it has, and of what it may have in the
#: end. Exact snapshots of the advection cube take twice the solves, and give no smaller a basis.
_SNAPSHOT_SHARE = 0.2
#: How far a true residual falls under the reduced solution's: in a check, and in ``validate``.
_CHECK_DROP, _VALIDATION_DROP = 2e-3, 1e-6
#: An error falls less than its residual. It may fall short by this factor, and P may underrate it
#: by the other, before the iteration goes on. With no slack, a nearly incompressible solid
#: takes half as many factorizations again.
_SLACK, _UNDERESTIMATE_SLACK = 4, 10
#: With one round, a nearly incompressible solid takes three times the factorizations.
_ROUNDS = 3
_LEAST_STEPS, _LEAST_DROP, _WIDEST = 12, 1e-11, 12


class FullSolves:
    """Every method is collective, and raises ``SingularError`` at a singular point.

    The ``owner`` is the growing model. If it ``validates``, references are not for its own checks.
    """

    def __init__(
        self,
        problem: AffineProblem,
        pool: FactorPool[AffineMatrix],
        owner: FactorOwner,
        validates: bool,
    ) -> None:
        self.problem, self.pool = problem, pool
        self._held, self._batches = HeldFactors(pool, owner), Batches(pool, problem.rhs, _WIDEST)
        self._validates = validates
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
    def bytes(self) -> int:
        """The most that the iteration's own vectors take, over all ranks."""
        return self._batches.width * self._batches.system_bytes if self.iterates else 0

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
        if not (self.iterates and self.pool.factors):
            return self.direct(values)
        guesses, errors = _reduced(system, basis, values)
        drops = _SNAPSHOT_SHARE * np.fmin(relative(allowed, errors), 1)
        return self._improved(values, guesses, drops, allowed, may_add=True)

    def references(self, values: Array, system: ReducedSystem, basis: Array) -> Array:
        """Solutions that are far better than the model's, whatever its P is worth."""
        if self.iterates and self._validates and not self.pool.factors:
            self._held.owner.hold(values[:1])
        if not (self.iterates and self.pool.factors):
            return self.direct(values)
        guesses, _ = _reduced(system, basis, values)
        drops = np.full(len(values), _VALIDATION_DROP if self._validates else _CHECK_DROP)
        # A factor that a check added would change the model that it checks.
        return self._improved(values, guesses, drops, np.inf * drops, may_add=self._validates)

    def _improved(
        self, values: Array, guesses: Array, drops: Array, allowed: Array, *, may_add: bool
    ) -> Array:
        """Solutions whose errors are these ``drops`` of the guesses', and under ``allowed``."""

        def attempt(some: Array, loads: Array) -> tuple[Array, Array]:
            given = (values[some], loads, guesses[:, some], drops[some], allowed[some])
            return self._iterated(*given, may_add=may_add)

        batches = self._batches.solve(values, range(len(values)), attempt)
        return np.hstack([guesses[:, :0], *(solutions for _, solutions, _ in batches)])

    def _iterated(
        self,
        values: Array,
        loads: Array,
        guesses: Array,
        drops: Array,
        allowed: Array,
        *,
        may_add: bool,
    ) -> tuple[Array, Array]:
        """One batch of solutions, and which of them are accepted."""
        problem, pool = self.problem, self.pool
        weights, underestimate = self._held.weighting(values, may_add=may_add)
        residuals, goals = loads - problem.operator.apply(values, guesses), drops.copy()
        # A round may cost half of what a factorization does.
        steps = max(int(pool.factor_work / (pool.apply_work + pool.product_work) / 2), _LEAST_STEPS)
        corrections, done = np.zeros_like(residuals), np.zeros(len(values), bool)
        live = np.arange(len(values))
        for _ in range(_ROUNDS):
            rtol = problem.comm.bcast(np.maximum(goals[live], _LEAST_DROP))
            given = (values[live], weights[live], residuals[:, live], corrections[:, live])
            found, reached, _ = self._batches.iterate(*given, rtol, steps)
            corrections[:, live] = found
            left = residuals[:, live] - problem.operator.apply(values[live], found)
            errors = problem.norms(combine(pool, weights[live], left))
            errors *= np.maximum(underestimate[live] / _UNDERESTIMATE_SLACK, 1)
            limits = np.fmin(_SLACK * drops[live] * problem.norms(found), allowed[live] / 2)
            # A snapshot at round-off is allowed nothing, and has nothing more to gain.
            limits = np.maximum(limits, _LEAST_DROP * problem.norms(found + guesses[:, live]))
            short = (reached <= rtol) & (errors > limits)
            goals[live[short]] = reached[short] * limits[short] / errors[short] / 3
            done[live] = problem.comm.bcast((reached <= rtol) & (errors <= limits))
            live = np.flatnonzero(~done)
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
