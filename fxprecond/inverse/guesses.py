"""Starting guesses from the solutions at earlier points."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.base.arrays import Array
from fxprecond.model.weights import solve_each
from fxprecond.problem.affine_problem import AffineProblem

#: A Gram matrix resolves directions down to this share of its largest.
_RESOLVED = 1e-7


class Guesses:
    """The Galerkin projection on the span U of earlier solutions. Every method is collective.

    Args:
        problem: The problem.
        most: The most vectors in U.
        noise: The solutions' relative accuracy. What they add to U under this is left out.
    """

    def __init__(self, problem: AffineProblem, most: int, noise: float) -> None:
        self._problem = problem
        self._most = most
        self._noise = noise
        self._basis = Columns(blocks.zeros(len(problem.space.numbering), 0))
        self._terms = np.zeros((len(problem.operator.terms), 0, 0), problem.dtype)  # Uᴴ A_k U

    def __call__(self, values: Array, loads: Array) -> Array:
        """A block of guesses. Nothing makes them good, so check their residuals."""
        problem, basis = self._problem, self._basis.block
        matrices = np.tensordot(problem.operator.coefficients(values), self._terms, 1)
        coefficients = solve_each(matrices, blocks.inner(problem.comm, basis, loads).T)
        return (np.where(np.isfinite(coefficients), coefficients, 0) @ basis.T).T

    def learn(self, solutions: Array) -> None:
        """Extend U with these solutions."""
        comm, old = self._problem.comm, self._terms.shape[1]
        if old == self._most:
            return
        sizes = blocks.column_norms(comm, solutions)
        new = solutions[:, sizes > 0] / sizes[sizes > 0]
        for floor in (self._noise, 0.5):  # the second pass mends the round-off of the first
            new = self._new_directions(new, floor)[:, : self._most - old]
        self._basis.append(new)
        basis = self._basis.block
        self._terms = np.pad(self._terms, ((0, 0), (0, new.shape[1]), (0, new.shape[1])))
        for reduced, term in zip(self._terms, self._problem.operator.terms, strict=True):
            reduced[:, old:] = blocks.inner(comm, basis, blocks.multiply(term, new))
            tests = blocks.multiply(term, new, adjoint=True)
            reduced[old:, :old] = blocks.inner(comm, tests, basis[:, :old])

    def _new_directions(self, block: Array, floor: float) -> Array:
        """The block's orthonormal directions outside U that exceed ``floor``, largest first."""
        comm, basis = self._problem.comm, self._basis.block
        block = block - basis @ blocks.inner(comm, basis, block)
        squares, vectors = comm.bcast(np.linalg.eigh(blocks.inner(comm, block, block)))
        kept = squares > max(floor**2, _RESOLVED**2 * squares.max(initial=0))
        return block @ (vectors[:, kept] / np.sqrt(squares[kept]))[:, ::-1]
