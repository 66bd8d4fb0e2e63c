"""The Galerkin and minimal-residual projections, as choices of the preconditioner."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.norm import Norm
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.weights import GivenWeights
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.offline.terms import ReducedTerms


@dataclass(frozen=True, eq=False)
class Classical:
    """Galerkin is ``P = R⁻¹``, and minimal residual is ``P = Σ_k conj(θ_k) R⁻¹ A_kᴴ R⁻¹``.

    For both, the first factor is R⁻¹, since their estimate is ``‖R⁻¹ (b − A u_r)‖_X``.
    Every method is collective.
    """

    problem: AffineProblem
    norm: Norm
    minimal: bool

    @property
    def weights(self) -> GivenWeights:
        others = [f"conj({text})" for text in self.problem.operator.coefficients.texts]
        return GivenWeights(Coefficients(["1", *others * self.minimal], self.problem.parameters))

    @property
    def values(self) -> Array:
        """There are no interpolation points."""
        return np.empty((0, len(self.problem.parameters)))

    def __len__(self) -> int:
        return 1 + self.minimal * len(self.problem.operator.terms)

    def adjoints(self, indices: range, block: Array) -> Iterator[tuple[int, Array]]:
        """Yield ``(j, P_iᴴ block)`` for ``i = indices[j]``."""
        solved, terms = self.norm.solve(block), self.problem.operator.terms
        for j, i in enumerate(indices):
            yield j, self.norm.solve(blocks.multiply(terms[i - 1], solved)) if i else solved

    def testing_adjoints(self, indices: range, block: Array) -> Iterator[tuple[int, Array]]:
        """The same, with zero for a factor that serves only the estimate."""
        for j, image in self.adjoints(indices, block):
            yield j, 0 * image if self.minimal and indices[j] == 0 else image

    def system(self, terms: ReducedTerms) -> ReducedSystem:
        """The reduced system, in which each factor keeps only the rows that it is there for."""
        system = terms.system(self.weights)
        tests = system.rhs.shape[2]
        kept = np.zeros((len(self), 1, tests))
        kept[0, :, : system.probes] = 1
        kept[int(self.minimal) :, :, tests - system.size :] = 1
        return replace(system, operator=system.operator * kept[:, None], rhs=system.rhs * kept)
