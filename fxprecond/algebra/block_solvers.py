"""Iterations on blocks of columns that share one matrix A and one preconditioner M.

All are collective. They stop on ``‖M r‖ / ‖x‖``, which tracks the error. The residual r itself
would see only the stiffest rows of a matrix with penalties or a high contrast.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.actions import Action
from fxprecond.algebra.failures import UnsolvedError
from fxprecond.algebra.gmres import Goal, gmres
from fxprecond.base.arrays import Array

#: An iteration that stalls at a relative error under this has met the round-off of its residual.
_FLOOR = 1e-7
#: Refinement that gains less than this in a step has stalled.
_CONTRACTION = 0.2


class System(NamedTuple):
    """``A x = loads``, with the actions of A and of M, and a guess at x."""

    comm: MPI.Intracomm
    matrix: Action
    inverse: Action
    loads: Array
    guess: Array


def _ratios(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom == 0, 1, bottom)


def refine(system: System, rtol: float) -> Array:
    """Iterative refinement, for an ``inverse`` that is good to a few digits."""
    comm, matrix, inverse, loads, guess = system
    solutions, before = guess + inverse(loads - matrix(guess)), 1.0
    while True:
        change = inverse(loads - matrix(solutions))
        solutions += change
        sizes = blocks.column_norms(comm, solutions)
        now = comm.bcast(_ratios(blocks.column_norms(comm, change), sizes).max())
        if not now <= _CONTRACTION * before:
            if now <= _FLOOR:
                return solutions
            raise UnsolvedError(f"refinement stalled at a relative error of {now:.1g}")
        if now <= rtol:
            return solutions
        before = now


def conjugate_gradients(system: System, rtol: float, limit: int) -> tuple[Array, int]:
    """The solutions for a Hermitian positive definite A and M, and the steps taken."""
    comm, matrix, inverse, loads, guess = system
    solutions = np.array(guess, order="F")
    rests = loads - matrix(guess)
    directions, before = np.zeros_like(rests), np.ones(loads.shape[1])
    for step in range(limit):
        errors = inverse(rests)
        energies = blocks.column_inner(comm, rests, errors).real
        small = blocks.column_norms(comm, errors) <= rtol * blocks.column_norms(comm, solutions)
        small &= energies <= rtol**2 * abs(blocks.column_inner(comm, solutions, loads))
        if comm.bcast(small.all()):
            return solutions, step
        directions *= _ratios(energies, before)
        directions += errors
        images = matrix(directions)
        curvatures = blocks.column_inner(comm, directions, images).real
        if not comm.bcast((small | ((curvatures > 0) & (energies > 0))).all()):
            raise UnsolvedError("the operator is not positive definite")
        lengths, before = _ratios(energies, curvatures), energies
        solutions += lengths * directions
        rests -= lengths * images
    raise UnsolvedError(f"conjugate gradients had not converged after {limit} iterations")


def minimal_residuals(system: System, rtol: float, limit: int) -> tuple[Array, int]:
    """The solutions for any A, by GMRES on M A, and the steps taken."""
    comm, matrix, inverse, loads, guess = system
    solutions, misses, steps = gmres(
        comm,
        lambda _, x: inverse(matrix(x)),
        lambda _, x: x,
        inverse(loads),
        guess,
        Goal(rtol, limit),
    )
    if not comm.bcast(misses.max() <= max(rtol, _FLOOR / 100)):
        raise UnsolvedError(f"GMRES had not converged after {steps.max()} iterations")
    return solutions, int(steps.max())


def chebyshev(
    matrix: Action, inverse: Action, rests: Array, low: float, high: float
) -> Iterator[Array]:
    """Ever better ``A⁻¹ rests``, for M A with its spectrum in [low, high].

    Each is a fixed linear map of ``rests``, and the next one overwrites it.
    """
    centre, radius = (high + low) / 2, (high - low) / 2
    ratio = radius / centre
    step = inverse(rests)
    step /= centre
    solutions = step.copy(order="F")
    while True:
        yield solutions
        images = matrix(step)
        rests = np.subtract(rests, images, out=images)
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        errors = inverse(rests)
        errors *= 2 * ratio / radius
        step *= ratio * before
        step += errors
        solutions += step


def spectral_radius(comm: MPI.Intracomm, action: Action, start: Array, steps: int = 10) -> float:
    """The largest Ritz value of Arnoldi's method from the column ``start``."""
    basis = blocks.zeros(len(start), steps + 1)
    hessenberg = blocks.zeros(steps + 1, steps)
    basis[:, :1] = start / blocks.column_norms(comm, start)
    for step in range(steps):
        image, known = action(basis[:, step : step + 1]), basis[:, : step + 1]
        hessenberg[: step + 1, step : step + 1] = overlaps = blocks.inner(comm, known, image)
        image -= known @ overlaps
        hessenberg[step + 1, step] = size = comm.bcast(blocks.column_norms(comm, image)[0])
        if not size > 1e-10:
            break
        basis[:, step + 1] = image[:, 0] / size
    if not np.isfinite(hessenberg).all():
        raise UnsolvedError("its smoother is not finite")
    return float(comm.bcast(abs(np.linalg.eigvals(hessenberg[:steps])).max()))
