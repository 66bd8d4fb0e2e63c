"""Full solves at a batch of points, preconditioned by weighted sums of a pool's factors."""

from contextlib import ExitStack

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.gmres import BatchAction, Goal, gmres
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array

#: In products of one assembled matrix with a column: its assembly, and each column's share of a
#: block's product with affine terms of as many entries.
_ASSEMBLY, _IN_BLOCK = 25, 0.5
_STEPS_FOR_A_DIGIT = 3


def combine(pool: FactorPool, weights: Array, block: Array, *, adjoint: bool = False) -> Array:
    """Column j is ``Σ_i weights[j, i] P_i block[:, j]``, or that sum's adjoint's image.

    A factor solves once, for the columns that use it. Collective.
    """
    weights = weights.conj() if adjoint else weights
    used = np.flatnonzero(weights.any(axis=0))
    columns = [np.flatnonzero(weights[:, i]) for i in used]
    given = [block if len(some) == block.shape[1] else block[:, some] for some in columns]
    result = blocks.zeros(*block.shape, block, weights)
    for j, image in pool.apply([pool.factors[i] for i in used], given, adjoint=adjoint):
        result = result.astype(np.result_type(result, image), copy=False)
        for column, solved in zip(columns[j], image.T, strict=True):
            result[:, column] += weights[column, used[j]] * solved
    return result


def iterate(
    pool: FactorPool, values: Array, weights: Array, loads: Array, guesses: Array, goal: Goal
) -> tuple[Array, Array, Array]:
    """``gmres`` on ``A(values[j]) x = loads[:, j]``, with the weights in row j. Collective."""

    def precondition(systems: Array, block: Array) -> Array:
        return combine(pool, weights[systems], block)

    steps = -_STEPS_FOR_A_DIGIT * np.log10(np.median(goal.rtol))
    with ExitStack() as stack:
        multiply = _products(pool.matrix, values, steps, stack)
        return gmres(pool.comm, multiply, precondition, loads, guesses, goal)


def _products(operator: AffineMatrix, values: Array, steps: float, stack: ExitStack) -> BatchAction:
    """The action of the matrices at these points, assembled if so many steps repay that."""
    in_terms = sum(term.getInfo()["nz_used"] for term in operator.terms)
    assembled = operator.comm.allreduce(operator.pattern.nnz)
    is_repaid = steps * (_IN_BLOCK * in_terms / assembled - 1) > _ASSEMBLY
    if not operator.comm.bcast(is_repaid) or blocks.is_foreign(operator.coefficients(values)):
        return lambda systems, block: operator.apply(values[systems], block)
    matrices = [operator.at(value) for value in values]
    for matrix in matrices:
        stack.callback(matrix.destroy)

    def multiply(systems: Array, block: Array) -> Array:
        images = blocks.zeros(*block.shape, block)
        for j, system in enumerate(systems):
            blocks.multiply(matrices[system], block[:, j : j + 1], out=images[:, j : j + 1])
        return images

    return multiply
