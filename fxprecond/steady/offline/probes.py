"""The random vectors with which errors are measured, and the weights are fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fxprecond.algebra.norm import Norm
from fxprecond.algebra.random_rows import Stream, random_signs
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem

#: The probes scatter the sketched part of the estimate by 1/√(2 · PROBES): an eighth.
PROBES = 32


@dataclass(frozen=True, eq=False)
class Probes:
    tests: Array  # Z, for which ‖Zᴴ v‖ ≈ ‖v‖_X
    rough: Array  # trial vectors that keep the fit honest on what the basis has not met yet

    @classmethod
    def of(cls, problem: AffineProblem, norm: Norm, seed: int, count: int) -> Self:
        """Collective."""
        numbering = problem.space.numbering
        # With no more unknowns than probes, the identity makes the estimate exact.
        white = 1.0 * (numbering[:, None] == np.arange(min(problem.size, count)))
        if problem.size > count:
            white = random_signs(numbering, count, seed, Stream.PROBES) / np.sqrt(count)
        rough = random_signs(numbering, count // 3, seed, Stream.ROUGH) / norm.scale
        return cls(norm.probes(white), rough)
