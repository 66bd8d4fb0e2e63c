"""Orthonormal bases in the problem's norm."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.problem.affine_problem import AffineProblem

#: A vector that is this close to the span, relative to its length, brings only round-off.
_DEPENDENT = 2e-14


def orthonormalize(problem: AffineProblem, basis: Array, block: Array) -> tuple[Array, list[int]]:
    """New orthonormal vectors that extend ``basis``, and the columns of ``block`` they come from.

    Dependent columns are left out. Collective.
    """

    def without(span: Array, vectors: Array) -> Array:
        images = blocks.multiply(problem.product, vectors)
        return vectors - span @ blocks.inner(problem.comm, span, images)

    lengths = problem.norms(block)
    block = without(basis, block)
    shortened = problem.norms(block)
    block = without(basis, block)
    new = np.zeros(block.shape, block.dtype, order="F")
    taken: list[int] = []
    for index in range(block.shape[1]):
        known = new[:, : len(taken)]
        vector = without(known, block[:, index : index + 1])
        # Gram-Schmidt is exact to round-off once a pass no longer shortens the vector much.
        length, before = problem.norms(vector)[0], shortened[index]
        while _DEPENDENT * lengths[index] < length < 0.1 * before:
            vector = without(known, without(basis, vector))
            length, before = problem.norms(vector)[0], length
        if length > _DEPENDENT * lengths[index] and basis.shape[1] + len(taken) < problem.size:
            new[:, len(taken)] = vector[:, 0] / length
            taken.append(index)
    return new[:, : len(taken)], taken
