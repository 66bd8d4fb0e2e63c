"""Full solves at a batch of points, preconditioned by weighted sums of a pool's factors."""

from contextlib import ExitStack
from functools import partial

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.gmres import BatchAction, Goal, gmres
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array

#: For a block, the affine terms are as quick as assembled matrices until they hold this many
#: times the entries: a block shares each read of a term, and nothing has to be assembled.
_TERMS_GAIN = 2.5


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

    with ExitStack() as stack:
        multiply = _products(pool.matrix, values, stack)
        return gmres(pool.comm, multiply, precondition, loads, guesses, goal)


def _products(operator: AffineMatrix, values: Array, stack: ExitStack) -> BatchAction:
    """The action of the matrices at these points. ``stack`` frees any that are assembled."""
    in_terms = sum(term.getInfo()["nz_used"] for term in operator.terms)
    assembled = operator.comm.allreduce(operator.pattern.nnz)
    if in_terms <= _TERMS_GAIN * assembled or blocks.is_foreign(operator.coefficients(values)):
        return lambda systems, block: operator.apply(values[systems], block)
    matrices = [operator.at(value) for value in values]
    given, wanted = matrices[0].createVecs()
    for held in (*matrices, given, wanted):
        stack.callback(held.destroy)

    def multiply(systems: Array, block: Array) -> Array:
        images = blocks.zeros(*block.shape)
        for column, solution in enumerate(block.T):
            given.array[:] = solution
            matrices[systems[column % len(systems)]].mult(given, wanted)
            images[:, column] = wanted.array_r
        return images

    return lambda systems, block: blocks.by_parts(partial(multiply, systems), block)
