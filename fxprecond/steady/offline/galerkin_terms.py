"""The affine terms of Galerkin's equations, grown as basis vectors are added."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import Galerkin


def magnitudes(problem: AffineProblem, tests: Array, trials: Array) -> Array:
    """About ``|test_j|ᵀ |A_k| |trial_j|``, from the diagonals: ``(terms, vectors)``. Collective."""
    products, local = abs(tests) * abs(trials), []
    for term in problem.operator.terms:
        diagonal = term.getDiagonal()
        local.append(2 * abs(diagonal.array_r) @ products)
        diagonal.destroy()
    return blocks.total(problem.comm, np.array(local))


class GalerkinTerms:
    """``Uᴴ A_k U`` and ``Uᴴ b_j``. Every method is collective."""

    def __init__(self, problem: AffineProblem) -> None:
        self._problem = problem
        terms, loads = len(problem.operator.terms), problem.rhs.terms.shape[1]
        self.equations = Galerkin(np.zeros((terms, 0, 0)), np.zeros((loads, 0)))
        self.magnitudes = np.zeros((terms, 0))

    def extend(self, basis: Array) -> None:
        """Take in the columns that the basis has gained."""
        problem, (operator, rhs) = self._problem, self.equations
        old, comm = rhs.shape[1], problem.comm
        new = basis[:, old:]
        if not (count := new.shape[1]):
            return
        operator = np.pad(operator, ((0, 0), (0, count), (0, count))).astype(basis.dtype)
        for reduced, term in zip(operator, problem.operator.terms, strict=True):
            both = [blocks.multiply(term, new, adjoint=adjoint) for adjoint in (False, True)]
            products = blocks.inner(comm, np.hstack(both), basis)
            reduced[old:], reduced[:old, old:] = products[:count].conj(), products[count:, :old].T
        loads = blocks.inner(comm, new, problem.rhs.terms).T
        self.equations = Galerkin(operator, np.hstack([rhs, loads]))
        self.magnitudes = np.hstack([self.magnitudes, magnitudes(problem, new, new)])
