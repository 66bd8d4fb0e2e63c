"""Smoothed aggregation that works on blocks of columns.

PETSc's GAMG builds the hierarchy. The cycle is ours, because PETSc's smooths one column at a time,
and a product with a block costs a quarter as much for each column.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import block_solvers, blocks, work
from fxprecond.algebra.failures import UnsolvedError
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.petsc_settings import new_ksp, offered
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Solver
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
#: With more iterations than this for a digit, new interpolations would have been cheaper.
_BORROWED_PATIENCE = 6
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


def _random_column(matrix: PETSc.Mat) -> Array:
    rows = np.arange(*matrix.getOwnershipRange())
    return random_uniform(rows, 1, 0, Stream.START).astype(blocks.SCALAR)


def _detached(product: PETSc.Mat) -> PETSc.Mat:
    """A product of matrices, without the work space that it holds on to."""
    copy = product.copy()
    product.destroy()
    return copy


class Multigrid:
    """An inexact inverse P_i with the methods of ``Solver``. Collective on ``comm``.

    Args:
        comm: The group.
        nodes: The block size and the near null space.
        patience: The iterations that a digit of accuracy may take.
    """

    def __init__(self, comm: MPI.Intracomm, nodes: NodeBlocks, patience: int) -> None:
        self._comm, self._nodes, self._patience = comm, nodes, patience
        self._matrices: list[PETSc.Mat] = []
        self._interpolations: list[PETSc.Mat] = []
        self._levels: list[_Level] = []
        self._coarsest: Solver | None = None
        self._hermitian = False
        #: Whether the interpolations were made for another matrix.
        self.borrowed = False
        #: P_i is Chebyshev's iteration on the cycle: its steps, and the low end of its interval.
        self._polynomial = (3, 0.1)

    @property
    def matrix(self) -> PETSc.Mat:
        return self._matrices[0]

    def factorize(self, rows: scipy.sparse.csr_array, *, hermitian: bool, borrow: bool) -> None:
        """Build the hierarchy for a matrix with these owned rows.

        If ``borrow``, the last one's interpolations serve again, which halves the work.
        """
        self.borrowed = borrow and bool(self._interpolations)
        self.reset(keep_interpolations=self.borrowed)
        self._hermitian = hermitian
        self._matrices = [blocks.from_owned_rows(self._comm, rows)]
        self._nodes.attach(self.matrix)
        if hermitian:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self.borrowed:
            for interpolation in self._interpolations:
                self._matrices.append(_detached(self._matrices[-1].ptap(interpolation)))
        else:
            self._coarsen()
        for matrix, interpolation in zip(self._matrices, self._interpolations, strict=False):
            self._levels.append(self._level(matrix, interpolation))
        self._factorize_coarsest()

    def _factorize_coarsest(self) -> None:
        """Aggregates too small for all the modes make it singular, harmlessly: so shift it."""
        matrix = self._matrices[-1]
        rows, start = blocks.owned_rows(matrix), matrix.getOwnershipRange()[0]
        diagonal = rows.diagonal(start)
        largest = self._comm.allreduce(abs(diagonal).max(initial=0), op=MPI.MAX)
        shifts = np.where(abs(diagonal) > 1e-25 * largest, _SHIFT * diagonal, largest)
        shifted = (shifts, start + np.arange(len(shifts)), np.arange(len(shifts) + 1))
        self._coarsest = Solver(self._comm, {"mat_mumps_icntl_7": 2}, {})
        self._coarsest.factorize(rows + scipy.sparse.csr_array(shifted, rows.shape))
        # If a load from the finest level needs the shift, the operator itself is singular.
        load = _random_column(self.matrix)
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
        diagonal = matrix.getDiagonal()
        weights = 1 / np.where(diagonal.array_r == 0, np.inf, diagonal.array_r)[:, None]
        diagonal.destroy()
        roots = np.sqrt(weights if blocks.IS_COMPLEX else abs(weights))
        radius = block_solvers.spectral_radius(
            self._comm, lambda x: roots * blocks.multiply(matrix, roots * x), _random_column(matrix)
        )
        return _Level(matrix, weights, 1.1 * radius, interpolation)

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

        def smooth(rests: Array) -> Array:
            steps = block_solvers.chebyshev(matrix, jacobi, rests, level.top / 10, level.top)
            return next(islice(steps, _SMOOTHING_STEPS - 1, None))

        solutions = smooth(block)
        # GAMG restricts with the transpose, so the adjoint cycle takes the conjugates.
        down, up = (np.asarray, np.ndarray.conj) if adjoint else (np.ndarray.conj, np.asarray)
        rests = down(block - matrix(solutions))
        coarse = down(blocks.multiply(level.interpolation, rests, adjoint=True))
        coarse = self._cycle(coarse, adjoint=adjoint, depth=depth + 1)
        solutions += up(blocks.multiply(level.interpolation, up(coarse)))
        solutions += smooth(block - matrix(solutions))
        return solutions

    def _iterate(self, loads: Array, guess: Array, rtol: float, adjoint: bool) -> tuple[Array, int]:
        method = (
            block_solvers.conjugate_gradients
            if self._hermitian
            else block_solvers.minimal_residuals
        )
        matrix = partial(self._product, self.matrix, adjoint)
        cycle = partial(self._cycle, adjoint=adjoint)
        # A cycle underrates the smoothest errors about tenfold.
        patience = min(self._patience, _BORROWED_PATIENCE) if self.borrowed else self._patience
        limit = int(patience * max(1 - np.log10(rtol), 3))
        return method(
            block_solvers.System(self._comm, matrix, cycle, loads, guess), rtol / 10, limit
        )

    def solve(self, block: Array, guess: Array, rtol: float, *, adjoint: bool = False) -> Array:
        """``A⁻¹ block``, or ``A⁻ᴴ block``, to a relative error of about ``rtol``."""
        result = blocks.zeros(*block.shape)
        for some in blocks.column_ranges(block.shape[1], _WIDTH):
            result[:, some] = self._iterate(block[:, some], guess[:, some], rtol, adjoint)[0]
        return result

    def calibrate(self) -> None:
        """Find the cheapest polynomial in the cycle that is a good P_i, on a random load."""
        load = _random_column(self.matrix)
        exact, steps = self._iterate(load, np.zeros_like(load), _PROBE_RTOL, False)
        rate = (_PROBE_RTOL / 10) ** (1 / max(steps, 1))
        low = ((1 - rate) / (1 + rate)) ** 2
        goal = _MISFIT * blocks.column_norms(self._comm, exact)[0]
        matrix = partial(self._product, self.matrix, False)
        trials = block_solvers.chebyshev(matrix, self._cycle, load, low, 1.1)
        for count, trial in enumerate(islice(trials, 2 * steps + 2), 1):
            if self._comm.bcast(blocks.column_norms(self._comm, trial - exact)[0] <= goal):
                self._polynomial = (count, low)
                return
        raise UnsolvedError("its cycle is no approximate inverse")

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        """``P block``, or ``Pᴴ block``."""
        count, low = self._polynomial
        matrix = partial(self._product, self.matrix, adjoint)
        cycle = partial(self._cycle, adjoint=adjoint)
        result = blocks.zeros(*block.shape)
        for some in blocks.column_ranges(block.shape[1], _WIDTH):
            steps = block_solvers.chebyshev(matrix, cycle, block[:, some], low, 1.1)
            result[:, some] = next(islice(steps, count - 1, None))
        return result

    @property
    def cost(self) -> work.Cost:
        assert self._coarsest is not None
        stored = [m.getInfo()["nz_used"] for m in self._matrices + self._interpolations]
        model = work.of_multigrid(stored[0], self.matrix.size[0], self._polynomial[0])
        held = sum(stored) * (blocks.SCALAR.itemsize + 4) + self._coarsest.cost.bytes
        return replace(model, bytes=held)

    def destroy(self) -> None:
        self.reset()

    def reset(self, *, keep_interpolations: bool = False) -> None:
        for part in (*self._matrices, self._coarsest):
            if part is not None:
                part.destroy()
        self._matrices, self._levels, self._coarsest = [], [], None
        while self._interpolations and not keep_interpolations:
            self._interpolations.pop().destroy()
