"""One factorization, or one of PETSc's preconditioners in its place, on one group of ranks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks, work
from fxprecond.algebra.actions import Action, ActionCheck
from fxprecond.algebra.collective import collective
from fxprecond.algebra.failures import SingularError, UnsolvedError
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.petsc_settings import (
    Options,
    is_direct,
    may_transpose,
    new_ksp,
    offered,
    with_defaults,
)
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

__all__ = ["Forecast", "Options", "SingularError", "Solver", "is_direct"]

_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
#: One step of refinement moves the solution of a singular system by about its own size.
_SINGULAR_CHANGE = 1e-3


@dataclass(frozen=True)
class Forecast:
    """What MUMPS's analysis says of a factorization in double precision."""

    bytes: float
    #: The operations, and the entries that a solve reads. A symmetric factor's count twice, since
    #: it saves memory but little time.
    flops: float
    entries: float


class Solver:
    """The implicit inverse P_i of matrices that share a pattern. Collective on ``comm``.

    Args:
        comm: The group.
        mumps: Our own options for MUMPS.
        options: The user's ``petsc_options``.
        nodes: What multigrid should know of the matrices.
    """

    matrix: PETSc.Mat

    def __init__(
        self, comm: MPI.Intracomm, mumps: Options, options: Options, nodes: NodeBlocks | None = None
    ) -> None:
        self._comm = comm
        self._given = (mumps, options, nodes)
        self._options = with_defaults(options, mumps, comm.size)
        self._ksp = new_ksp(comm)
        self.matrix = PETSc.Mat()
        #: The names of the options that PETSc has read on this rank.
        self.read: set[str] = set()
        self._checked: ActionCheck | None = None
        self._transposed: Action | None = None
        #: The same preconditioner for Aᵀ, if PETSc cannot transpose this one.
        self._twin: Solver | None = None

    @property
    def _mumps(self) -> PETSc.Mat | None:
        uses = self._options.get("pc_factor_mat_solver_type") == "mumps"
        return self._ksp.pc.getFactorMatrix() if uses and is_direct(self._options) else None

    def _load(self, rows: scipy.sparse.csr_array) -> None:
        if self.matrix:
            self.matrix.setValuesCSR(*blocks.csr_arrays(rows))
            self.matrix.assemble()
        else:
            self.matrix = blocks.from_owned_rows(self._comm, rows)
            if nodes := self._given[2]:
                nodes.attach(self.matrix)
        if self._options["pc_type"] == "cholesky":
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def forecast(self, rows: scipy.sparse.csr_array) -> Forecast:
        """Analyse a matrix without factorizing it. The solver is then good only to destroy."""
        # PETSc has no call for the analysis alone, but MUMPS stops after it if given 1 MB.
        self._options["mat_mumps_icntl_23"] = 1
        self._load(rows)
        self._set_up()
        mumps = self._mumps
        assert mumps is not None
        if mumps.getMumpsInfog(1) in (-5, -7):  # even the analysis is short of memory
            return Forecast(np.inf, np.inf, np.inf)
        return self._counts(mumps, 17, 1, 20)

    def _counts(self, mumps: PETSc.Mat, megabytes: int, flops: int, entries: int) -> Forecast:
        count = mumps.getMumpsInfog(entries)
        count = count if count >= 0 else -1e6 * count
        twice = 2 if self._options["pc_type"] == "cholesky" else 1
        return Forecast(
            1e6 * max(mumps.getMumpsInfog(megabytes), 0),
            twice * mumps.getMumpsRinfog(flops),
            twice * count,
        )

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        """Factorize the matrix with these owned rows. A second call reuses the analysis."""
        self._forget_checks()
        self._load(rows)
        self._set_up()
        while (mumps := self._mumps) and mumps.getMumpsInfog(1) in _SHORT_OF_WORKSPACE:
            margin = 4 * max(mumps.getMumpsIcntl(14), 20)
            if margin > 1e5:
                break
            self._options["mat_mumps_icntl_14"] = margin
            self.reset()
            self._set_up()
        if mumps and (code := mumps.getMumpsInfog(1)) < 0:
            said = f"INFOG(1) = {code}, INFOG(2) = {mumps.getMumpsInfog(2)}"
            if code in _SINGULAR:
                raise SingularError(f"its factorization met a zero pivot (MUMPS's {said})")
            if code in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
                raise Error(
                    f"MUMPS ran out of memory ({said}). Lower memory=, use more ranks for each "
                    "factorization, or choose a cheaper preconditioner with petsc_options."
                )
            raise Error(
                f"MUMPS failed with {said}, which its users' guide explains. Check petsc_options."
            )
        # Each rank knows only of its own blocks.
        if reason := max(self._comm.allgather(self._ksp.pc.getFailedReason()), key=abs):
            name = _name_of(PETSc.PC.FailedReason, reason)
            raise UnsolvedError(f"the preconditioner's set-up failed with PETSc's {name}")

    def _set_up(self) -> None:
        with offered(self._ksp, self._options) as read:
            self._try(self._ksp.setOperators, self.matrix)  # or new entries would wait for a solve
            self._try(self._ksp.setFromOptions)
            self._try(self._ksp.setUp)
            self._try(self._ksp.pc.setUpOnBlocks)
        self.read |= read

    def _try(self, step: Callable[..., None], *arguments: object) -> None:
        with collective(self._comm):
            try:
                step(*arguments)
            except PETSc.Error as error:
                raise Error(
                    f"PETSc could not set up the solver {self._options}. Check petsc_options, and "
                    f"run 'fxprecond doctor'. PETSc said: {str(error).splitlines()[-1]}"
                ) from error

    @property
    def cost(self) -> work.Cost:
        """Over the whole group: from MUMPS's own counts, or else an estimate."""
        stored, size = self.matrix.getInfo()["nz_used"], self.matrix.size[0]
        if not (mumps := self._mumps):
            return work.of_preconditioner(stored)
        counts = self._counts(mumps, 22, 3, 29)
        single = self._options.get("pc_precision") == "single"
        return work.of_factor(counts.bytes, counts.flops, counts.entries, stored, size, single)

    @property
    def negative_pivots(self) -> int:
        """Of a Hermitian factorization: as many as the matrix has negative eigenvalues."""
        if mumps := self._mumps:  # PETSc's own call would have it search for null pivots too
            return mumps.getMumpsInfog(12)
        return self._ksp.pc.getFactorMatrix().getInertia()[0]

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        """``P block``, or ``Pᴴ block``. Any P but MUMPS's is checked before its first use."""
        if self._mumps is None and self._checked is None:
            self._checked = self._check_linear()
        if not adjoint:
            return self._act(block)
        self._transposed = self._transposed or self._find_transpose()
        return self._transposed(block.conj()).conj()

    def _act(self, block: Array, *, transpose: bool = False) -> Array:
        pc = self._ksp.pc
        if self._mumps is None:  # few of PETSc's preconditioners take blocks
            return self._by_column(pc.applyTranspose if transpose else pc.apply, block)
        transpose = transpose and self._options["pc_type"] != "cholesky"
        result, rows = blocks.zeros(*block.shape), self.matrix.size[0]
        with (
            blocks.as_dense(self._comm, block, rows) as given,
            blocks.as_dense(self._comm, result, rows) as wanted,
        ):
            (pc.matApplyTranspose if transpose else pc.matApply)(given, wanted)
        return result

    def _check_linear(self) -> ActionCheck:
        check = ActionCheck(self._comm, np.arange(*self.matrix.getOwnershipRange()), self._act)
        if not check.is_linear:
            raise Error(
                f"The preconditioner {self._given[1]} is not a fixed linear map, so it cannot "
                "stand in for an inverse. Replace its inner Krylov solvers, as with "
                "'mg_levels_ksp_type': 'richardson'."
            )
        return check

    def _find_transpose(self) -> Action:
        """PETSc's own ``Pᵀ`` if that is right, or else the same preconditioner of ``Aᵀ``.

        It can be wrong without an error: SuperLU_DIST's is, in PETSc 3.25.
        """
        own = partial(self._act, transpose=True)
        if self._checked is None:
            return own
        if self._comm.allreduce(may_transpose(self._ksp.pc, self._options), op=MPI.LAND):
            with suppress(PETSc.Error):
                if self._checked.is_transpose(own):
                    return own
        flipped = self.matrix.transpose(PETSc.Mat())
        rows = blocks.owned_rows(flipped)
        flipped.destroy()
        self._twin = Solver(self._comm, *self._given)
        self._twin.factorize(rows)
        if self._checked.is_transpose(self._twin._act):
            return self._twin._act
        self._forget_checks()
        raise Error(
            f"PETSc cannot apply the adjoint of the preconditioner {self._given[1]}. For "
            "multigrid, use V or W cycles with 'mg_levels_pc_type' 'jacobi' or 'bjacobi'. "
            "interpolate_inverse needs no adjoint with side='right'."
        )

    def _forget_checks(self) -> None:
        if self._twin is not None:
            self._twin.destroy()
        self._checked = self._transposed = self._twin = None

    def solve(self, block: Array) -> Array:
        """``A⁻¹ block``: one application if ``P`` is exact, else a Krylov solve for each column."""
        if not self._given[1]:
            return self._act(block)
        try:
            # Some parts of a preconditioner read their options only at its first use.
            with offered(self._ksp, self._options) as read:
                if self._ksp.getType() == "preonly":
                    return self._act(block)
                return self._by_column(self._iterate, block)
        finally:
            self.read |= read
            self._free_krylov_vectors()

    def _free_krylov_vectors(self) -> None:
        """They can outweigh the preconditioner, which steps aside so that a reset spares it."""
        kept, stand_in = self._ksp.getPC(), PETSc.PC().create(self._comm)
        self._ksp.setPC(stand_in)
        self._ksp.reset()
        self._ksp.setPC(kept)
        stand_in.destroy()
        kept.destroy()

    def _iterate(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._ksp.solve(load, solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise UnsolvedError(
                f"it stopped after {self._ksp.its} iterations with PETSc's "
                f"{_name_of(PETSc.KSP.ConvergedReason, reason)}"
            )

    def _by_column(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], block: Array) -> Array:
        result = blocks.zeros(*block.shape)
        wanted, given = self.matrix.createVecs()
        try:
            for column in range(block.shape[1]):
                given.array[:] = block[:, column]
                action(given, wanted)
                result[:, column] = wanted.array_r
        finally:
            wanted.destroy()
            given.destroy()
        return result

    def solve_checked(self, block: Array) -> Array:
        """``solve``, refined once on the true residual. MUMPS itself accepts singular matrices."""
        solution = self.solve(block)
        rtol, self._ksp.rtol = self._ksp.rtol, _SINGULAR_CHANGE
        try:
            with np.errstate(all="ignore"):
                change = self.solve(block - blocks.multiply(self.matrix, solution))
                sizes = blocks.column_norms(self._comm, solution)
                changes = blocks.column_norms(self._comm, change)
        finally:
            self._ksp.rtol = rtol
        if not self._comm.bcast((np.isfinite(sizes) & (changes <= _SINGULAR_CHANGE * sizes)).all()):
            if self._given[1]:
                raise UnsolvedError("its solution has fewer than three correct digits")
            raise SingularError("a solve with it has no correct digits")
        return solution + change

    def reset(self) -> None:
        """Forget a factorization that failed, since MUMPS does not recover from one."""
        self._ksp.reset()

    def destroy(self) -> None:
        self._forget_checks()
        self._ksp.destroy()
        self.matrix.destroy()


def _name_of(enumeration: type, value: int) -> str:
    return next((name for name, known in vars(enumeration).items() if known == value), str(value))
