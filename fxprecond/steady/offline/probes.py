"""The random vectors with which errors are measured, and the weights are fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_signs
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem

#: The probes scatter the sketched part of the estimate by 1/√(2 · PROBES): an eighth.
PROBES = 32


@dataclass(frozen=True, eq=False)
class Probes:
    tests: Array  # Z, for which ‖Zᴴ v‖ ≈ ‖v‖_X
    trials: Array  # random vectors that keep the fit honest on what the basis has not met yet

    @classmethod
    def of(cls, problem: AffineProblem, like: FactorPool, seed: int, count: int = PROBES) -> Self:
        """``like`` is as in ``Norm``. Collective."""
        numbering = problem.space.numbering
        # With no more unknowns than probes, the identity makes the estimate exact.
        white = 1.0 * (numbering[:, None] == np.arange(min(problem.size, count)))
        if problem.size > count:
            white = random_signs(numbering, count, seed, Stream.PROBES) / np.sqrt(count)
        with Norm(problem.product, numbering, like) as norm:
            trials = random_signs(numbering, count // 3, seed, Stream.ROUGH) / norm.scale
            return cls(norm.probes(white), trials)

    @classmethod
    def plain(cls, problem: AffineProblem) -> Self:
        """Too few to measure an error, but enough to tell which factor suits a point."""
        return cls(*np.hsplit(random_signs(problem.space.numbering, 24, 0, Stream.ROUGH), [8]))
