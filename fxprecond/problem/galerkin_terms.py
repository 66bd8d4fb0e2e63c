"""The affine terms of Galerkin's equations, grown as basis vectors are added."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem


class GalerkinTerms:
    """``(Uᴴ A_k U)ᵀ`` and ``Uᴴ b_j``, term by term. Every method is collective."""

    def __init__(self, problem: AffineProblem) -> None:
        self._problem = problem
        terms, loads = len(problem.operator.terms), problem.rhs.terms.shape[1]
        self.operator, self.rhs = np.zeros((terms, 0, 0)), np.zeros((loads, 0))

    def extend(self, basis: Array) -> None:
        """Take in the columns that the basis has gained."""
        problem, old, comm = self._problem, self.rhs.shape[1], self._problem.comm
        new = basis[:, old:]
        if not (count := new.shape[1]):
            return
        operator = np.pad(self.operator, ((0, 0), (0, count), (0, count))).astype(basis.dtype)
        for reduced, term in zip(operator, problem.operator.terms, strict=True):
            both = [blocks.multiply(term, new, adjoint=adjoint) for adjoint in (False, True)]
            products = blocks.inner(comm, np.hstack(both), basis)
            reduced[old:], reduced[:old, old:] = products[:count].conj(), products[count:, :old].T
        loads = blocks.inner(comm, new, problem.rhs.terms).T
        self.operator, self.rhs = operator, np.hstack([self.rhs, loads])
