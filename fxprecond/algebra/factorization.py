"""MUMPS's factorizations, in double and in single precision, on one group of ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks, work
from fxprecond.algebra.collective import collective
from fxprecond.algebra.failures import SingularError, UnsolvedError
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.petsc_settings import is_direct, new_ksp, offered, with_defaults
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
#: One step of refinement moves the solution of a singular system by about its own size.
SINGULAR_CHANGE = 1e-3
#: Block low rank at about the level of round-off loses no digit, and shortens every solve.
SINGLE = {
    "pc_precision": "single",
    "mat_mumps_icntl_35": 2,
    "mat_mumps_icntl_36": 1,
    "mat_mumps_cntl_7": 1e-6,
}
#: Refinement that gains less than this in a step has stalled, as it does next to a resonance.
_CONTRACTION = 0.2
#: If it stalls at a relative error under this, it has met the round-off of its residual.
_FLOOR = 1e-7


class Factorization:
    """A ``Solver`` that is exact. ``mumps`` are our own options for it."""

    def __init__(
        self, comm: MPI.Intracomm, mumps: Options, nodes: NodeBlocks | None = None
    ) -> None:
        self._comm, self._nodes, self._failed = comm, nodes, False
        self._options = with_defaults({}, mumps, comm.size)
        self._ksp = new_ksp(comm)
        self.matrix: PETSc.Mat = PETSc.Mat()
        #: The names of the options that PETSc has read on this rank.
        self.read: set[str] = set()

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
            if self._nodes:
                self._nodes.attach(self.matrix)
        if self._options["pc_type"] == "cholesky":
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def forecast(self, rows: scipy.sparse.csr_array) -> work.FactorCounts:
        """Analyse a matrix without factorizing it. The solver is then good only to destroy."""
        # PETSc has no call for the analysis alone, but MUMPS stops after it if given 1 MB.
        self._options["mat_mumps_icntl_23"] = 1
        self._load(rows)
        self._set_up()
        mumps = self._mumps
        assert mumps is not None
        if mumps.getMumpsInfog(1) in (-5, -7):  # even the analysis is short of memory
            return work.FactorCounts(np.inf, np.inf, np.inf)
        return self._counts(mumps, 17, 1, 20)

    def _counts(
        self, mumps: PETSc.Mat, megabytes: int, flops: int, entries: int
    ) -> work.FactorCounts:
        count = mumps.getMumpsInfog(entries)
        count = count if count >= 0 else -1e6 * count
        twice = 2 if self._options["pc_type"] == "cholesky" else 1
        return work.FactorCounts(
            1e6 * max(mumps.getMumpsInfog(megabytes), 0),
            twice * mumps.getMumpsRinfog(flops),
            twice * count,
        )

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        """A second call reuses the analysis."""
        self._load(rows)
        if self._failed:  # MUMPS does not recover from a failure
            self._ksp.reset()
        self._failed = True
        self._set_up()
        while (mumps := self._mumps) and mumps.getMumpsInfog(1) in _SHORT_OF_WORKSPACE:
            margin = 4 * max(mumps.getMumpsIcntl(14), 20)
            if margin > 1e5:
                break
            self._options["mat_mumps_icntl_14"] = margin
            self._ksp.reset()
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
            name = name_of(PETSc.PC.FailedReason, reason)
            raise UnsolvedError(f"the preconditioner's set-up failed with PETSc's {name}")
        self._failed = False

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
    def cost(self) -> work.SolverCost:
        """Over the whole group: from MUMPS's own counts, or else an estimate."""
        stored, size = self.matrix.getInfo()["nz_used"], self.matrix.size[0]
        if not (mumps := self._mumps):
            return work.of_preconditioner(stored)
        single = self._options.get("pc_precision") == "single"
        return work.of_factor(self._counts(mumps, 22, 3, 29), stored, size, single)

    @property
    def negative_pivots(self) -> int:
        """Of a Hermitian factorization: as many as the matrix has negative eigenvalues."""
        if mumps := self._mumps:  # PETSc's own call would have it search for null pivots too
            return mumps.getMumpsInfog(12)
        return self._ksp.pc.getFactorMatrix().getInertia()[0]

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        pc, result, rows = self._ksp.pc, blocks.zeros(*block.shape), self.matrix.size[0]
        if not (self._mumps or adjoint):  # few of PETSc's preconditioners take blocks
            return blocks.by_column(pc.apply, self.matrix, block, result)
        transpose = adjoint and self._options["pc_type"] != "cholesky"
        with (
            blocks.as_dense(self._comm, block.conj() if adjoint else block, rows) as given,
            blocks.as_dense(self._comm, result, rows) as wanted,
        ):
            (pc.matApplyTranspose if transpose else pc.matApply)(given, wanted)
        return result.conj() if adjoint else result

    def solve(self, block: Array, rtol: float, *, adjoint: bool = False) -> Array:
        """Refined once on the true residual, since MUMPS itself accepts singular matrices."""
        solution = self.apply(block, adjoint=adjoint)
        change = self.apply(self._residual(block, solution, adjoint), adjoint=adjoint)
        if not self._ratio(change, solution) <= SINGULAR_CHANGE:
            raise SingularError("a solve with it has no correct digits")
        return solution + change

    @np.errstate(all="ignore")
    def _residual(self, block: Array, solution: Array, adjoint: bool) -> Array:
        return block - blocks.multiply(self.matrix, solution, adjoint=adjoint)

    @np.errstate(all="ignore")
    def _ratio(self, change: Array, solution: Array) -> float:
        """That of the worst column's norms. It is NaN for a solution that is not finite."""
        changes, sizes = (blocks.column_norms(self._comm, each) for each in (change, solution))
        return self._comm.bcast((changes / np.where(sizes == 0, 1, sizes) + 0 * sizes).max())

    def destroy(self) -> None:
        self._ksp.destroy()
        self.matrix.destroy()


class SingleFactorization(Factorization):
    """In half the memory. Matrix and loads are scaled into the range of single precision."""

    def __init__(self, comm: MPI.Intracomm, mumps: Options) -> None:
        super().__init__(comm, {**mumps, **SINGLE})

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        diagonal = rows.diagonal(self._comm.exscan(rows.shape[0]) or 0)
        # A power of 2, so that scaling rounds nothing.
        self._scale = 2.0 ** np.frexp(blocks.geometric_mean(self._comm, abs(diagonal)))[1]
        super().factorize(rows / self._scale)
        # Refinement converges on a singular matrix too, if the load happens to be balanced.
        self.solve(blocks.random_block(self.matrix, 1), SINGULAR_CHANGE)

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        sizes = blocks.column_norms(self._comm, block)
        sizes[sizes == 0] = 1
        return super().apply(block / sizes, adjoint=adjoint) * (sizes / self._scale)

    def solve(self, block: Array, rtol: float, *, adjoint: bool = False) -> Array:
        """By iterative refinement."""
        solution, before = self.apply(block, adjoint=adjoint), 1.0
        while True:
            residual = self._residual(block, self._scale * solution, adjoint)
            solution += (change := self.apply(residual, adjoint=adjoint))
            now = self._ratio(change, solution)
            is_stalled = not now <= _CONTRACTION * before
            if now <= (_FLOOR if is_stalled else rtol):
                return solution
            if is_stalled:
                raise UnsolvedError(f"refinement stalled at a relative error of {now:.1g}")
            before = now


def name_of(enumeration: type, value: int) -> str:
    return next((name for name, known in vars(enumeration).items() if known == value), str(value))
