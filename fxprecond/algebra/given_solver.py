"""The user's ``petsc_options`` as a P_i, which PETSc promises neither linear nor transposable."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.blocks import Action
from fxprecond.algebra.factorization import SINGULAR_CHANGE, Factorization, name_of
from fxprecond.algebra.failures import UnsolvedError
from fxprecond.algebra.gmres import preconditioned_solve
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.petsc_settings import may_transpose, offered, with_defaults
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

#: A departure from linearity beyond this is no round-off, even in an ill-conditioned solve.
_NONLINEAR = 1e-4


class GivenSolver(Factorization):
    """A ``Solver`` whose P is PETSc's PC, and whose solves are its KSP's."""

    def __init__(
        self, comm: MPI.Intracomm, mumps: Options, given: Options, nodes: NodeBlocks | None
    ) -> None:
        super().__init__(comm, mumps, nodes)
        self._options, self._given = with_defaults(given, mumps, comm.size), given
        self._twin: GivenSolver | None = None
        self._new_twin = partial(GivenSolver, comm, mumps, given, nodes)

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        self._noise: float | None = None
        self._transposed: Action | None = None
        super().factorize(rows)

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        if self._noise is None and not self._mumps:
            self._check_linear()
        if self._mumps or not adjoint:
            return super().apply(block, adjoint=adjoint)
        self._transposed = self._transposed or self._find_transpose()
        return self._transposed(block.conj()).conj()

    def _check_linear(self) -> None:
        images = super().apply(blocks.random_block(self.matrix, 2) @ [[1, 0, 1], [0, 1, 1]])
        miss, size = blocks.column_norms(self._comm, images @ [[1, 0], [1, 0], [-1, 1]])
        if not self._comm.bcast(miss <= _NONLINEAR * size):
            raise Error(
                f"The preconditioner {self._given} is not a fixed linear map, so it cannot "
                "stand in for an inverse. Replace its inner Krylov solvers, as with "
                "'mg_levels_ksp_type': 'richardson'."
            )
        self._noise = miss / size

    def _is_transpose(self, other: Action) -> bool:
        """Whether ``yᵀ (P x) = (other(y))ᵀ x``, to within P's own round-off."""
        left, right = np.hsplit(blocks.random_block(self.matrix, 4), 2)
        pair = np.array([left.T @ self.apply(right), other(left).T @ right])
        ours, theirs = blocks.total(self._comm, pair)
        miss = np.linalg.norm(theirs - ours) / np.linalg.norm(ours)
        return bool(self._comm.bcast(miss <= np.clip(1e4 * (self._noise or 0), 1e-8, 1e-2)))

    def _find_transpose(self) -> Action:
        """PETSc's own ``Pᵀ`` if that is right, or else the same preconditioner of ``Aᵀ``.

        It can be wrong without an error: SuperLU_DIST's is, in PETSc 3.25.
        """
        own = partial(self._by_column, self._ksp.pc.applyTranspose)
        if self._comm.allreduce(may_transpose(self._ksp.pc, self._options), op=MPI.LAND):
            with suppress(PETSc.Error):
                if self._is_transpose(own):
                    return own
        flipped = self.matrix.transpose(PETSc.Mat())
        self._twin = self._twin or self._new_twin()
        self._twin.factorize(blocks.owned_rows(flipped))
        flipped.destroy()
        if self._is_transpose(self._twin.apply):
            return self._twin.apply
        raise Error(
            f"PETSc cannot apply the adjoint of the preconditioner {self._given}. For "
            "multigrid, use V or W cycles with 'mg_levels_pc_type' 'jacobi' or 'bjacobi'. "
            "interpolate_inverse needs no adjoint with side='right'."
        )

    def solve(self, block: Array, rtol: float, *, adjoint: bool = False) -> Array:
        if adjoint:
            inverse = partial(self.apply, adjoint=True)
            return preconditioned_solve(self.matrix, inverse, block, rtol, 2000, adjoint=True)[0]
        own = self._ksp.rtol
        try:
            # Some parts of a preconditioner read their options only at its first use.
            with offered(self._ksp, self._options) as read:
                solution = self._by_column(self._iterate, block)
                self._ksp.rtol = SINGULAR_CHANGE
                change = self._by_column(self._iterate, self._residual(block, solution, False))
        finally:
            self.read |= read
            self._ksp.rtol = own
            self._free_krylov_vectors()
        if not self._ratio(change, solution) <= SINGULAR_CHANGE:
            raise UnsolvedError("its solution has fewer than three correct digits")
        return solution + change

    def _free_krylov_vectors(self) -> None:
        """They can outweigh the preconditioner, which steps aside so that a reset spares it."""
        kept, placeholder = self._ksp.getPC(), PETSc.PC().create(self._comm)
        self._ksp.setPC(placeholder)
        self._ksp.reset()
        self._ksp.setPC(kept)
        placeholder.destroy()
        kept.destroy()

    def _iterate(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._ksp.solve(load, solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise UnsolvedError(
                f"it stopped after {self._ksp.its} iterations with PETSc's "
                f"{name_of(PETSc.KSP.ConvergedReason, reason)}"
            )

    def _by_column(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], block: Array) -> Array:
        return blocks.by_column(action, self.matrix, block, blocks.zeros(*block.shape))

    def destroy(self) -> None:
        if self._twin is not None:
            self._twin.destroy()
        super().destroy()
