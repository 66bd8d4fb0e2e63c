"""One factorization, or one of PETSc's preconditioners in its place, on one group of ranks."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.actions import Action, ActionCheck
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

type Options = Mapping[str, object]

_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
#: One step of refinement moves the solution of a singular system by about its own size.
_SINGULAR_CHANGE = 1e-3
#: Values of ``pc_type`` and ``pc_mg_type``, at any depth, that PETSc cannot transpose.
_NO_TRANSPOSE = ("sor", "full", "kaskade")
_PREFIXES = (f"fxprecond_{number}_" for number in itertools.count())


class SingularError(Error):
    """A matrix has no inverse in floating-point arithmetic."""


def is_direct(options: Options) -> bool:
    """Whether these ``petsc_options`` ask for a sparse factorization, exact or compressed."""
    return options.get("pc_type", "lu") in ("lu", "cholesky")


def _all_options(given: Options, ordering: int, ranks: int) -> dict[str, object]:
    """The user's ``petsc_options``, on top of defaults that suit them."""
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    if is_direct(given):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": ordering}
        if ranks > 1:
            # Centralized right-hand sides: the distributed ones fail on a rank with no rows.
            options["mat_mumps_icntl_20"] = 0
    if given:
        options |= {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-11}
    if given.get("pc_type") == "gamg":
        # P_i must not depend on the matrices that this solver has seen before.
        options["pc_gamg_reuse_interpolation"] = False
    options |= given
    if options["pc_type"] == "eisenstat":
        raise Error("pc_type 'eisenstat' works only inside PETSc's own KSP. Use 'sor'.")
    if options["pc_type"] in ("ilu", "icc") and ranks > 1:
        # PETSc's incomplete factorizations are serial, so each rank takes its diagonal block.
        options = {f"sub_{k}" if k.startswith("pc_") else k: v for k, v in options.items()}
        options["pc_type"] = "bjacobi"
    if options.get("pc_factor_mat_solver_type") != "mumps":
        options = {k: v for k, v in options.items() if not k.startswith("mat_mumps")}
    return options


class Solver:
    """The implicit inverse P_i of a matrix with a fixed pattern. Collective on ``comm``."""

    def __init__(
        self, comm: MPI.Intracomm, pattern: scipy.sparse.csr_array, ordering: int, options: Options
    ) -> None:
        self._comm = comm
        self._pattern = pattern
        self._matrix = blocks.from_owned_rows(comm, pattern)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(next(_PREFIXES))
        self._given = (ordering, options)
        self._options = _all_options(options, ordering, comm.size)
        self._checked: ActionCheck | None = None
        self._transposed: Action | None = None
        #: The same preconditioner for Aᵀ, if PETSc cannot transpose this one.
        self._twin: Solver | None = None

    @property
    def _mumps(self) -> PETSc.Mat | None:
        uses = self._options.get("pc_factor_mat_solver_type") == "mumps"
        return self._ksp.pc.getFactorMatrix() if uses and is_direct(self._options) else None

    def factorize(self, entries: Array) -> None:
        """Factorize the matrix with these entries. A second call reuses the ordering."""
        self._forget_checks()
        pattern = self._pattern
        indices = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
        self._matrix.setValuesCSR(*indices, entries)
        self._matrix.assemble()
        if self._options["pc_type"] == "cholesky":
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._set_up()
        while (mumps := self._mumps) and mumps.getMumpsInfog(1) in _SHORT_OF_WORKSPACE:
            margin = 4 * max(mumps.getMumpsIcntl(14), 20)
            if margin > 1e5:
                break
            self._options["mat_mumps_icntl_14"] = margin
            self._ksp.reset()
            self._set_up()
        if mumps and (code := mumps.getMumpsInfog(1)) in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
            raise Error(
                f"MUMPS ran out of memory (error {code}). Lower memory=, use more ranks for each "
                "factorization, or choose a cheaper preconditioner with petsc_options."
            )
        if self._ksp.pc.getFailedReason():
            raise SingularError("its factorization met a zero pivot")

    def _set_up(self) -> None:
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        for name, value in self._options.items():
            database[name] = value
        try:
            self._ksp.setOperators(self._matrix)  # or new entries would wait for the first solve
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            raise Error(
                f"PETSc could not set up the solver {self._options}. Check petsc_options, and "
                f"run 'fxprecond doctor'. PETSc said: {str(error).splitlines()[-1]}"
            ) from error
        finally:
            for name in self._options:
                del database[name]

    @property
    def bytes(self) -> float:
        """The memory held, over the whole group: MUMPS's own count, or else an estimate."""
        matrix = self._comm.allreduce(self._pattern.nnz) * (blocks.SCALAR.itemsize + 4)
        mumps = self._mumps
        return matrix + (1e6 * max(mumps.getMumpsInfog(22), 0) if mumps else 3 * matrix)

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
        result, rows = blocks.zeros(*block.shape), self._matrix.size[0]
        with (
            blocks.as_dense(self._comm, block, rows) as given,
            blocks.as_dense(self._comm, result, rows) as wanted,
        ):
            (pc.matApplyTranspose if transpose else pc.matApply)(given, wanted)
        return result

    def _check_linear(self) -> ActionCheck:
        check = ActionCheck(self._comm, np.arange(*self._matrix.getOwnershipRange()), self._act)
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
        # A multigrid cycle that fails part of the way, as these do, leaves PETSc's memory corrupt.
        if not any(value in _NO_TRANSPOSE for value in self._options.values()):
            with suppress(PETSc.Error):
                if self._checked.is_transpose(own):
                    return own
        flipped = self._matrix.transpose(PETSc.Mat())
        rows = blocks.owned_rows(flipped)
        flipped.destroy()
        self._twin = Solver(self._comm, rows, *self._given)
        self._twin.factorize(rows.data)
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
        if self._ksp.getType() == "preonly":
            return self._act(block)
        try:
            return self._by_column(self._iterate, block)
        finally:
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
        if self._ksp.getConvergedReason() < 0:
            raise Error(
                f"The iterative solver stopped after {self._ksp.its} iterations with PETSc's "
                f"reason {self._ksp.getConvergedReason()}. The operator may be singular; if "
                "not, choose a stronger preconditioner in petsc_options."
            )

    def _by_column(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], block: Array) -> Array:
        result = blocks.zeros(*block.shape)
        wanted, given = self._matrix.createVecs()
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
        with np.errstate(all="ignore"):
            rtol = self._ksp.rtol
            self._ksp.rtol = _SINGULAR_CHANGE
            change = self.solve(block - blocks.multiply(self._matrix, solution))
            self._ksp.rtol = rtol
            sizes = blocks.column_norms(self._comm, solution)
            changes = blocks.column_norms(self._comm, change)
        if not (np.isfinite(sizes) & (changes <= _SINGULAR_CHANGE * sizes)).all():
            raise SingularError("a solve with it has no correct digits")
        return solution + change

    def destroy(self) -> None:
        self._forget_checks()
        self._ksp.destroy()
        self._matrix.destroy()
