"""Flexible GMRES for a batch of systems, each with its own matrix and preconditioner.

The systems advance together, so that matrices and factorizations are applied to blocks. PETSc's
block solvers need one matrix for all columns, and so cannot do this.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import UnsolvedError
from fxprecond.base.arrays import Array

#: ``action(systems, block)`` applies to column j the matrix of system ``systems[j]``.
type BatchAction = Callable[[Array, Array], Array]

RESTART = 60
#: A cycle that leaves more than this share of the true residual has stalled.
_STALLED = 0.9
#: One that stalls at a relative error under this has met the round-off of its residual.
_FLOOR = 1e-7


class Stopping(NamedTuple):
    """When to stop, and when to restart."""

    rtol: float | Array  # relative to the load: one for all systems, or one for each
    max_iterations: int
    restart: int = RESTART


def gmres(
    comm: MPI.Intracomm,
    matrix: BatchAction,
    preconditioner: BatchAction,
    loads: Array,
    guesses: Array,
    goal: Stopping,
) -> tuple[Array, Array, Array]:
    """The solutions, their true relative residuals, and their iteration counts. Collective.

    The loads must be complex if any matrix is.
    """
    sizes = blocks.column_norms(comm, loads)
    rtol, max_iterations = np.broadcast_to(goal.rtol, sizes.shape), goal.max_iterations
    is_guessed = comm.allreduce(bool(guesses.any()), op=MPI.LOR)
    residuals = loads - (matrix(np.arange(len(sizes)), guesses) if is_guessed else guesses)
    solutions = guesses.astype(residuals.dtype)
    misses = blocks.column_norms(comm, residuals) / np.where(sizes > 0, sizes, 1)
    iterations = np.zeros(len(sizes), int)
    systems = np.flatnonzero(comm.bcast(misses > rtol))
    while len(systems):
        limits = np.minimum(goal.restart, max_iterations - iterations[systems])
        cycle = _Cycle(comm, residuals[:, systems], systems, limits.max())
        cycle.run(matrix, preconditioner, (rtol * sizes)[systems], limits)
        iterations[systems] += cycle.steps
        solutions[:, systems] += cycle.corrections()
        del cycle
        residuals[:, systems] = loads[:, systems] - matrix(systems, solutions[:, systems])
        before = misses[systems]
        misses[systems] = now = blocks.column_norms(comm, residuals[:, systems]) / sizes[systems]
        go_on = (now > rtol[systems]) & (now < _STALLED * before)
        systems = systems[comm.bcast(go_on & (iterations[systems] < max_iterations))]
    return solutions, misses, iterations


def preconditioned_solve(
    matrix: PETSc.Mat, inverse: blocks.Action, loads: Array, rtol: float, limit: int, adjoint: bool
) -> tuple[Array, int]:
    """The solutions with one matrix A and one preconditioner M, and the steps taken. Collective.

    It stops on ``‖M r‖``, which tracks the error. The residual r itself would see only the
    stiffest rows of a matrix with a high contrast.
    """
    comm = matrix.comm.tompi4py()

    def product(_: Array, block: Array) -> Array:
        return inverse(blocks.multiply(matrix, block, adjoint=adjoint))

    given = (inverse(loads), np.zeros_like(loads), Stopping(rtol, limit))
    solutions, misses, steps = gmres(comm, product, lambda _, block: block, *given)
    if not comm.bcast(misses.max() <= max(rtol, _FLOOR)):
        raise UnsolvedError(f"GMRES had not converged after {steps.max()} iterations")
    return solutions, int(steps.max())


class _Cycle:
    """The Arnoldi relations ``A Z = V H`` between two restarts."""

    def __init__(self, comm: MPI.Intracomm, residuals: Array, systems: Array, most: int) -> None:
        self._comm = comm
        self._systems = systems
        count, owned = len(systems), len(residuals)
        self._sizes = blocks.column_norms(comm, residuals)
        # Rows take memory only once they are written to.
        self._basis = np.empty((count, most + 1, owned), residuals.dtype)
        self._search = np.empty((count, most, owned), residuals.dtype)
        self._hessenberg = np.zeros((count, most + 1, most), residuals.dtype)
        self._basis[:, 0] = (residuals / self._sizes).T
        self.steps = np.zeros(count, int)

    def run(
        self, matrix: BatchAction, preconditioner: BatchAction, goals: Array, limits: Array
    ) -> None:
        """Iterate until each residual's norm is under its goal, or its steps reach their limit."""
        # With z H = 0 and z_0 = 1, the least residual is the first one over ‖z‖.
        null = np.zeros(self._hessenberg.shape[:2], self._hessenberg.dtype)
        null[:, 0] = 1
        active = np.arange(len(goals))
        for step in range(limits.max()):
            directions = preconditioner(self._systems[active], self._basis[active, step].T)
            self._search[active, step] = directions.T
            column = self._extend(active, step, matrix(self._systems[active], directions).T)
            self.steps[active] += 1
            with np.errstate(all="ignore"):  # a breakdown gives inf or NaN, and ends the system
                earlier = np.sum(null[active, : step + 1] * column[:, :-1], axis=1)
                null[active, step + 1] = -earlier / column[:, -1]
                least = self._sizes[active] / np.linalg.norm(null[active], axis=1)
            active = active[self._comm.bcast((least > goals[active]) & (step + 1 < limits[active]))]
            if not len(active):
                return

    def _extend(self, active: Array, step: int, images: Array) -> Array:
        """Add the rows of ``images`` to the bases. Returns the new columns of H.

        One pass of Gram-Schmidt is enough, since true residuals decide when to stop.
        """
        bases = [self._basis[index, : step + 1] for index in active]
        local = [(basis @ image.conj()).conj() for basis, image in zip(bases, images, strict=True)]
        overlaps = blocks.total(self._comm, np.array(local))
        for basis, image, overlap in zip(bases, images, overlaps, strict=True):
            image -= overlap @ basis
        sizes = blocks.column_norms(self._comm, images.T)
        for index, image, size in zip(active, images, sizes, strict=True):
            np.divide(image, size or 1, out=self._basis[index, step + 1])
        column = np.column_stack([overlaps, sizes])
        self._hessenberg[active, : step + 2, step] = column
        return column

    def corrections(self) -> Array:
        result = blocks.zeros(self._search.shape[2], len(self.steps), self._search)
        for index, steps in enumerate(self.steps):
            hessenberg = self._hessenberg[index, : steps + 1, :steps]
            if np.isfinite(hessenberg).all():
                first = self._sizes[index] * np.eye(steps + 1)[0]
                result[:, index] = (
                    np.linalg.lstsq(hessenberg, first)[0] @ self._search[index, :steps]
                )
        return result
