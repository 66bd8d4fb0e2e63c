"""Full solutions, for snapshots and for the truth that a model is compared with."""

import time

import numpy as np

from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.equations import ReducedSystem
from fxprecond.problem.problem import Problem


class FullSolves:
    """Every method is collective, and raises ``SingularError`` at a singular point.

    ``pool.factors`` are the first factors of the system that is given, or none of them.
    """

    def __init__(self, problem: Problem, pool: FactorPool) -> None:
        self.problem, self.pool = problem, pool
        #: The least time that one full solve has taken, with its factorization.
        self.seconds = np.inf

    @property
    def iterates(self) -> bool:
        """Whether solutions come by iteration, so that factors are dear and worth keeping."""
        return self.pool.worth_iterating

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
        return self.direct(values)

    def truths(self, values: Array, system: ReducedSystem, basis: Array) -> Array:
        """Solutions that are far better than the model's, whatever its P is worth."""
        return self.direct(values)
