"""A problem with ``nullspace=``: the user's vectors checked, and the load balanced."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.algebra.family import rows_at
from fxprecond.algebra.nullspace import BALANCED, NULL, NullSpace, null_misses
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.levels import orthonormalizer

_NOTED, _ROUND_OFF = 1e-9, 1e-12


def listed_vectors(given: Any, length: int) -> list[Any]:
    """The items of a ``nullspace=`` or ``near_nullspace=``. A constant gets this ``length``."""
    if isinstance(given, PETSc.NullSpace):
        return [np.ones(length)] * given.hasConstant() + given.getVecs()
    return list(given) if isinstance(given, list | tuple) else [given]


def with_nullspace(problem: AffineProblem, block: Array | None) -> AffineProblem:
    """The problem whose solution has no part in the span of these free unknowns. Collective."""
    if block is None:
        return problem
    with collective(problem.comm):
        if not np.isfinite(block).all():
            raise Error("nullspace holds NaN or infinity. Check the data that make it.")
    images = blocks.multiply(problem.product, block)
    mix = orthonormalizer(problem.comm, block, images, blocks.diagonal(problem.product))
    if mix.shape[1] < block.shape[1]:
        raise Error(
            "The vectors of nullspace are zero or depend on each other, or product= gives them no "
            "norm. Give each once, and a product that is positive definite, such as the default."
        )
    null = NullSpace(np.asfortranarray(block @ mix), np.asfortranarray(images @ mix))
    problem = replace(problem, operator=replace(problem.operator, nullspace=null))
    values = problem.parameters.draw(8, 0, Stream.START)
    misses = [null_misses(problem.comm, rows_at(problem.operator, at), block) for at in values]
    shares, left_shares = np.stack(misses, axis=1)
    if shares.max() > NULL:
        point, vector = np.unravel_index(shares.argmax(), shares.shape)
        raise Error(
            f"Vector {vector} of nullspace is not in the operator's null space: its image is "
            f"{shares.max():.1e} of its size at {problem.parameters.describe(values[point])}. "
            "Leave it out if a boundary condition or a term holds it. It must be null at "
            "every point, which a rotation is not if the shape varies."
        )
    if left_shares.max() > NULL:
        return problem  # what balances the load depends on the point, and each solve checks it
    share = _imbalance(problem, block)
    terms = problem.rhs.terms
    terms = terms - null.duals @ blocks.inner(problem.comm, null.vectors, terms)
    note = f"removed an imbalance of up to {share:.1e} of the load, along the null space"
    return replace(
        problem,
        rhs=AffineVector(problem.rhs.coefficients, np.asfortranarray(terms)),
        notes=problem.notes + (note,) * (share > _NOTED),
    )


def _imbalance(problem: AffineProblem, block: Array) -> float:
    """The largest share of the load that does work on a null vector, if it is small enough."""
    comm, terms = problem.comm, problem.rhs.terms
    values = problem.parameters.draw(200, 0, Stream.START)
    phi = problem.rhs.coefficients(values)
    net = abs(phi @ blocks.inner(comm, block, terms).T)  # (points, vectors)
    gross = blocks.inner(comm, abs(terms), abs(block))
    noise = np.outer(blocks.column_norms(comm, terms), blocks.column_norms(comm, block))
    sizes = abs(phi) @ (gross + _ROUND_OFF / BALANCED * noise)
    shares = net / np.where(sizes > 0, sizes, 1)
    point, vector = np.unravel_index(shares.argmax(), shares.shape)
    if shares.max() > BALANCED:
        raise Error(
            f"The load is not balanced, so there is no solution: on vector {vector} of nullspace "
            f"it gives {net[point, vector]:.3g}, which is {shares.max():.1e} of its size, at "
            f"{problem.parameters.describe(values[point])}. Make the sources, forces and "
            "boundary fluxes cancel, for example by subtracting the source's mean."
        )
    return float(shares.max())
