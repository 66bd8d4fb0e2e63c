"""Orthonormal bases in the problem's norm."""

from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem


def orthonormalize(problem: AffineProblem, basis: Array, block: Array) -> tuple[Array, list[int]]:
    """``orthonormal_extension`` in the problem's product. Collective."""
    return orthonormal_extension(problem.comm, basis, block, problem.product)
