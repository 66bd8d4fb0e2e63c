"""``P(ξ)`` at one point, for PETSc's and SciPy's Krylov solvers."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.inverse.span import Span
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.vector_space import PenaltySpace, VectorSpace


@dataclass(eq=False)
class Preconditioner:
    """``Σ_i λ_i P_i``, on the free unknowns or on all degrees of freedom. Collective.

    DOLFINx keeps each constrained degree of freedom in its matrices, alone in its row and column.
    Given that ``diagonal``, this inverts it there.
    """

    span: Span
    weights: Array
    diagonal: Array | None = None
    #: The PETSc id of a matrix of ours that may have displaced the user's.
    own_matrix: int | None = None

    def __post_init__(self) -> None:
        self._free = self.span.problem.space.free

    def act(self, block: Array, *, adjoint: bool = False) -> Array:
        if self.diagonal is None:
            return self.span.apply(self.weights, block, adjoint=adjoint)
        diagonal = np.where(self.diagonal == 0, 1, self.diagonal)
        result = block / (diagonal.conj() if adjoint else diagonal)[:, None]
        result[self._free] = self.span.apply(self.weights, block[self._free], adjoint=adjoint)
        return result

    def is_whole(self, shape: tuple[int, ...]) -> bool:
        """Whether a matrix of this shape has the constrained rows too. Refuses a third shape."""
        problem = self.span.problem
        whole = problem.comm.allreduce(len(self._free))
        if shape not in ((problem.size,) * 2, (whole,) * 2):
            either = f", or {whole:,} with the constrained ones" if whole != problem.size else ""
            raise Error(
                f"The operator has shape {shape}, but this preconditioner's problem has "
                f"{problem.size:,} unknowns{either}. Assemble it on the same mesh and space."
            )
        return shape[0] != problem.size

    def fit_to(self, matrix: PETSc.Mat) -> bool:
        """``is_whole`` for a PETSc matrix, whose rows must be on the same ranks as ours."""
        problem = self.span.problem
        is_whole = self.is_whole(tuple(matrix.size))
        owned = len(self._free if is_whole else problem.space.numbering)
        with collective(problem.comm):
            if matrix.local_size != (owned, owned):
                raise Error(
                    f"The operator has {matrix.local_size[0]} rows on rank {problem.comm.rank}, "
                    f"and the problem has {owned}. Distribute it as the problem's own matrices."
                )
        return is_whole

    # petsc4py calls the rest.

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self.diagonal = None
        if self.fit_to(matrix):
            self.diagonal = np.ones(len(self._free), blocks.SCALAR)
            if matrix.getType() not in ("python", "shell"):
                diagonal = matrix.getDiagonal()
                self.diagonal = diagonal.array_r.copy()
                diagonal.destroy()

    def preSolve(self, pc: PETSc.PC, *_: object) -> None:
        if pc.getOperators()[0].id == self.own_matrix:
            warnings.warn(
                "This KSP solves with the matrix at the preconditioner's point, because setPC has "
                "replaced its own. Give yours, as in inverse.pc(point, operator=linear.A).",
                AccuracyWarning,
                stacklevel=2,
            )

    def apply(self, _: PETSc.PC, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        wanted.setArray(self.act(given.array_r[:, None])[:, 0])

    def applyTranspose(self, _: PETSc.PC, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        wanted.setArray(self.act(given.array_r[:, None].conj(), adjoint=True)[:, 0].conj())

    def matApply(self, _: PETSc.PC, given: PETSc.Mat, wanted: PETSc.Mat) -> None:
        wanted.getDenseArray()[:] = self.act(given.getDenseArray(readonly=True))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        used = np.count_nonzero(self.weights)
        viewer.printfASCII(f"  interpolated inverse: {used} of {len(self.span)} factorizations\n")


def as_pc(action: Preconditioner, value: Array, operator: PETSc.Mat | None) -> PETSc.PC:
    """A PETSc preconditioner whose operator is ``operator``, or else ``A(ξ)``."""
    problem = action.span.problem
    if problem.dtype != blocks.SCALAR:
        raise Error(
            "This problem is complex, and this PETSc's KSP has real scalars. Use inverse.solve or "
            "inverse.linear_operator, or a complex build of PETSc."
        )
    if not isinstance(operator, PETSc.Mat | None):
        raise Error(f"operator must be a PETSc.Mat; got {type(operator).__name__}.")
    if operator is not None:
        action.fit_to(operator)
    PETSc.garbage_cleanup(problem.comm)
    matrix = _whole_matrix(problem, value) if operator is None else operator
    pc = PETSc.PC().createPython(action, problem.comm)
    pc.setOperators(matrix)
    if operator is None:
        # DOLFINx's solvers would go on assembling their own matrix, unaware that it is not used.
        action.own_matrix = None if isinstance(problem.space, VectorSpace) else matrix.id
        matrix.destroy()  # the preconditioner has its own reference
    return pc


def _whole_matrix(problem: AffineProblem, value: Array) -> PETSc.Mat:
    """``A(ξ)`` with only a diagonal entry for each constrained degree of freedom."""
    comm, free = problem.comm, problem.space.free
    counts = comm.allgather(len(free))
    if sum(counts) == problem.size:
        return problem.operator.at(value)
    identity = scipy.sparse.eye_array(len(free), sum(counts), k=sum(counts[: comm.rank])).tocsr()
    matrix = problem.operator.at(value)
    selection = blocks.from_owned_rows(comm, identity[free], len(free))
    spread = matrix.ptap(selection)
    rows = blocks.owned_rows(spread) + identity.multiply(_fixed_diagonal(problem, value)[:, None])
    for held in (spread, selection, matrix):
        held.destroy()
    return blocks.from_owned_rows(comm, rows.tocsr())


def _fixed_diagonal(problem: AffineProblem, value: Array) -> Array:
    """What the user's own matrix has on the constrained rows: a penalty, or else 1."""
    space = problem.space
    return space.diagonal.at(value[None])[:, 0] if isinstance(space, PenaltySpace) else ~space.free


def as_linear_operator(action: Preconditioner, value: Array, operator: Any) -> LinearOperator:
    """A SciPy operator on whole vectors, which every rank must give alike."""
    problem = action.span.problem
    if not (operator is None or scipy.sparse.issparse(operator) or type(operator) is np.ndarray):
        raise Error(f"operator must be a SciPy or NumPy matrix; got {type(operator).__name__}.")
    is_whole = operator is None or action.is_whole(operator.shape)
    counts = problem.comm.allgather(
        len(problem.space.free if is_whole else problem.space.numbering)
    )
    mine = slice(sum(counts[: problem.comm.rank]), sum(counts[: problem.comm.rank + 1]))
    if is_whole:
        diagonal = (
            _fixed_diagonal(problem, value) if operator is None else operator.diagonal()[mine]
        )
        action.diagonal = diagonal.astype(np.result_type(diagonal, float))

    def forward(vectors: Array, adjoint: bool = False) -> Array:
        if np.iscomplexobj(vectors) and problem.dtype.kind != "c":
            return forward(vectors.real, adjoint) + 1j * forward(vectors.imag, adjoint)
        block = np.asarray(vectors, problem.dtype).reshape(len(vectors), -1)
        return np.vstack(problem.comm.allgather(action.act(block[mine], adjoint=adjoint)))

    def backward(vectors: Array) -> Array:
        return forward(vectors, adjoint=True)

    actions = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return LinearOperator((sum(counts),) * 2, dtype=problem.dtype, **actions)
