"""Smoothed aggregation that works on blocks of columns.

PETSc's GAMG builds the hierarchy. The cycle is ours, because PETSc's smooths one column at a time,
and a product with a block costs a quarter as much for each column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks, work
from fxprecond.algebra.blocks import Action
from fxprecond.algebra.factorization import Factorization
from fxprecond.algebra.failures import UnsolvedError
from fxprecond.algebra.gmres import preconditioned_solve
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.petsc_settings import new_ksp, offered
from fxprecond.base.arrays import Array

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 2000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_SMOOTHING_STEPS = 2
_SHIFT = 1e-13
#: The iterations that a digit may take, with a factor to fall back on and without.
_PATIENCE = (10, 60)
#: P_i repeats the cycle until it is this close to the inverse, so that error estimates hold.
_MISFIT = 0.2
_PROBE_RTOL = 1e-2
#: The columns that advance together. More would take memory, and be no quicker.
_WIDTH = 8


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: PETSc.Mat
    #: The inverse of the diagonal D, as a column.
    weights: Array
    #: A bound on the spectrum of D⁻¹ A.
    top: float
    interpolation: PETSc.Mat


class Multigrid:
    """A ``Solver``. ``last`` says that there is no other to fall back on."""

    def __init__(self, comm: MPI.Intracomm, nodes: NodeBlocks, symmetric: bool, last: bool) -> None:
        self._comm, self._nodes, self._patience = comm, nodes, _PATIENCE[last]
        self._symmetric = symmetric
        self._matrices: list[PETSc.Mat] = []
        self._interpolations: list[PETSc.Mat] = []
        self._coarsest: Factorization | None = None

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        self.destroy()
        is_real = not (blocks.IS_COMPLEX and rows.data.imag.any())
        self._hermitian = self._comm.allreduce(self._symmetric and is_real, op=MPI.LAND)
        self.matrix = blocks.from_owned_rows(self._comm, rows)
        self._matrices = [self.matrix]
        self._nodes.attach(self.matrix)
        if self._hermitian:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._coarsen()
        self._levels = list(map(self._level, self._matrices, self._interpolations))
        self._factorize_coarsest()
        self._calibrate()

    def _factorize_coarsest(self) -> None:
        """Aggregates too small for all the modes make it singular, harmlessly: so shift it."""
        matrix = self._matrices[-1]
        rows, start = blocks.owned_rows(matrix), matrix.getOwnershipRange()[0]
        diagonal = rows.diagonal(start)
        largest = self._comm.allreduce(abs(diagonal).max(initial=0), op=MPI.MAX)
        shifts = np.where(abs(diagonal) > 1e-25 * largest, _SHIFT * diagonal, largest)
        shifted = (shifts, start + np.arange(len(shifts)), np.arange(len(shifts) + 1))
        self._coarsest = Factorization(self._comm, {"mat_mumps_icntl_7": 2})
        self._coarsest.factorize(rows + scipy.sparse.csr_array(shifted, rows.shape))
        # If a load from the finest level needs the shift, the operator itself is singular.
        load = blocks.random_block(self.matrix, 1)
        for interpolation in self._interpolations:
            load = blocks.multiply(interpolation, load, adjoint=True).conj()
        rest = load - blocks.multiply(matrix, self._coarsest.apply(load))
        miss, size = blocks.column_norms(self._comm, np.hstack([rest, load]))
        if not self._comm.bcast(miss <= 1e-3 * size):
            raise UnsolvedError("its coarsest matrix is singular")

    def _coarsen(self) -> None:
        ksp = new_ksp(self.matrix.comm)
        try:
            with offered(ksp, _GAMG):
                ksp.setOperators(self.matrix)
                ksp.setFromOptions()
                ksp.setUp()
            for level in range(ksp.pc.getMGLevels() - 1, 0, -1):
                # Copies, because the originals hold on to the work space of their products.
                self._interpolations.append(ksp.pc.getMGInterpolation(level).copy())
                self._matrices.append(ksp.pc.getMGSmoother(level - 1).getOperators()[0].copy())
        except PETSc.Error as error:
            raise UnsolvedError(f"GAMG said: {str(error).splitlines()[-1]}") from error
        finally:
            ksp.destroy()

    def _level(self, matrix: PETSc.Mat, interpolation: PETSc.Mat) -> _Level:
        diagonal = blocks.diagonal(matrix)
        weights = 1 / np.where(diagonal == 0, np.inf, diagonal)[:, None]
        roots = np.sqrt(weights if blocks.IS_COMPLEX else abs(weights))
        # Ten steps of Arnoldi's method.
        basis = images = blocks.zeros(len(diagonal), 0)
        image = blocks.random_block(matrix, 1)
        for _ in range(10):
            new, _ = orthonormal_extension(self._comm, basis, image)
            image = roots * blocks.multiply(matrix, roots * new) if new.shape[1] else new
            basis, images = np.hstack([basis, new]), np.hstack([images, image])
        hessenberg = self._comm.bcast(blocks.inner(self._comm, basis, images))
        if not np.isfinite(hessenberg).all():
            raise UnsolvedError("its smoother is not finite")
        top = 1.1 * abs(np.linalg.eigvals(hessenberg)).max()
        return _Level(matrix, weights, top, interpolation)

    def _product(self, matrix: PETSc.Mat, adjoint: bool, block: Array) -> Array:
        return blocks.multiply(matrix, block, adjoint=adjoint and not self._hermitian)

    def _cycle(self, block: Array, *, adjoint: bool = False, depth: int = 0) -> Array:
        """One V-cycle. That of the adjoint matrices is its adjoint."""
        if depth == len(self._levels):
            assert self._coarsest is not None
            return self._coarsest.apply(block, adjoint=adjoint)
        level = self._levels[depth]
        matrix = partial(self._product, level.matrix, adjoint)
        jacobi = partial(np.multiply, level.weights.conj() if adjoint else level.weights)

        def smooth(residuals: Array) -> Array:
            steps = _chebyshev(matrix, jacobi, residuals, level.top / 10, level.top)
            return next(islice(steps, _SMOOTHING_STEPS - 1, None))

        solutions = smooth(block)
        # GAMG restricts with the transpose, so the adjoint cycle takes the conjugates.
        down, up = (np.asarray, np.ndarray.conj) if adjoint else (np.ndarray.conj, np.asarray)
        residuals = down(block - matrix(solutions))
        coarse = down(blocks.multiply(level.interpolation, residuals, adjoint=True))
        coarse = self._cycle(coarse, adjoint=adjoint, depth=depth + 1)
        solutions += up(blocks.multiply(level.interpolation, up(coarse)))
        solutions += smooth(block - matrix(solutions))
        return solutions

    def _iterate(self, loads: Array, rtol: float, adjoint: bool) -> tuple[Array, int]:
        cycle = partial(self._cycle, adjoint=adjoint)
        limit = int(self._patience * max(1 - np.log10(rtol), 3))
        # A cycle underrates the smoothest errors about tenfold.
        return preconditioned_solve(self.matrix, cycle, loads, rtol / 10, limit, adjoint)

    def solve(self, block: Array, rtol: float, *, adjoint: bool = False) -> Array:
        ranges = blocks.column_ranges(block.shape[1], _WIDTH // 2)
        return np.hstack([self._iterate(block[:, some], rtol, adjoint)[0] for some in ranges])

    def _calibrate(self) -> None:
        """P_i is Chebyshev's iteration on the cycle. Find its fewest steps, on a random load."""
        load = blocks.random_block(self.matrix, 1)
        exact, steps = self._iterate(load, _PROBE_RTOL, False)
        rate = (_PROBE_RTOL / 10) ** (1 / max(steps, 1))
        low = ((1 - rate) / (1 + rate)) ** 2
        goal = _MISFIT * blocks.column_norms(self._comm, exact)[0]
        matrix = partial(self._product, self.matrix, False)
        trials = _chebyshev(matrix, self._cycle, load, low, 1.1)
        for count, trial in enumerate(islice(trials, 2 * steps + 2), 1):
            if self._comm.bcast(blocks.column_norms(self._comm, trial - exact)[0] <= goal):
                self._polynomial = (count, low)
                return
        raise UnsolvedError("its cycle is no approximate inverse")

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        count, low = self._polynomial
        matrix = partial(self._product, self.matrix, adjoint)
        cycle = partial(self._cycle, adjoint=adjoint)
        result = blocks.zeros(*block.shape)
        for some in blocks.column_ranges(block.shape[1], _WIDTH):
            steps = _chebyshev(matrix, cycle, block[:, some], low, 1.1)
            result[:, some] = next(islice(steps, count - 1, None))
        return result

    @property
    def cost(self) -> work.SolverCost:
        assert self._coarsest is not None
        stored = [m.getInfo()["nz_used"] for m in self._matrices + self._interpolations]
        model = work.of_multigrid(stored[0], self.matrix.size[0], self._polynomial[0])
        held = sum(stored) * (blocks.SCALAR.itemsize + 4) + self._coarsest.cost.bytes
        return model._replace(bytes=held)

    def destroy(self) -> None:
        for part in (*self._matrices, *self._interpolations, self._coarsest):
            if part is not None:
                part.destroy()
        self._matrices, self._interpolations, self._coarsest = [], [], None


def _chebyshev(
    matrix: Action, inverse: Action, residuals: Array, low: float, high: float
) -> Iterator[Array]:
    """Ever better ``A⁻¹ residuals``, for M A with its spectrum in [low, high].

    Each is a fixed linear map of ``residuals``, and the next one overwrites it.
    """
    centre, radius = (high + low) / 2, (high - low) / 2
    ratio = radius / centre
    step = inverse(residuals)
    step /= centre
    solutions = step.copy(order="F")
    while True:
        yield solutions
        images = matrix(step)
        residuals = np.subtract(residuals, images, out=images)
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        errors = inverse(residuals)
        errors *= 2 * ratio / radius
        step *= ratio * before
        step += errors
        solutions += step
