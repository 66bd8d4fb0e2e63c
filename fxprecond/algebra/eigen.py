"""Extreme eigenvalues and singular values of implicit matrices, by SLEPc. All is collective."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from petsc4py import PETSc
from slepc4py import SLEPc

from fxprecond.algebra import blocks
from fxprecond.algebra.blocks import Action
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

#: Vectors kept between restarts, and the most restarts.
_SUBSPACE, _RESTARTS = 60, 2000


@dataclass(frozen=True, eq=False)
class Implicit:
    """A square matrix B, known by its action and that of Bᴴ on blocks."""

    comm: MPI.Intracomm
    numbering: Array
    action: Action
    adjoint: Action

    def hermitian_part(self) -> "Implicit":
        def action(block: Array) -> Array:
            return (self.action(block) + self.adjoint(block)) / 2

        return Implicit(self.comm, self.numbering, action, action)

    # petsc4py calls these three.

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        wanted.array[:] = self.action(given.array_r[:, None])[:, 0]

    def multHermitian(self, _: PETSc.Mat, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        wanted.array[:] = self.adjoint(given.array_r[:, None])[:, 0]

    def multTranspose(self, _: PETSc.Mat, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        wanted.array[:] = self.adjoint(given.array_r[:, None].conj())[:, 0].conj()


@contextmanager
def _destroying[T: PETSc.Object](thing: T) -> Iterator[T]:
    try:
        yield thing
    finally:
        thing.destroy()


def _shell(stack: ExitStack, matrix: Implicit) -> PETSc.Mat:
    sizes = (len(matrix.numbering), PETSc.DECIDE)
    shell = PETSc.Mat().createPython((sizes, sizes), matrix, comm=matrix.comm)
    return stack.enter_context(_destroying(shell))


def _start(stack: ExitStack, matrix: Implicit) -> PETSc.Vec:
    entries = random_uniform(matrix.numbering, 1, 0, Stream.START)[:, 0]
    return stack.enter_context(_destroying(blocks.as_vector(matrix.comm, entries)))


def _check_converged(solver: SLEPc.EPS | SLEPc.SVD, what: str) -> None:
    if not solver.getConverged():
        raise Error(
            f"SLEPc did not find the {what} in {solver.getIterationNumber()} iterations. The "
            "matrix may be close to singular; if not, try a coarser mesh."
        )


def singular_value(matrix: Implicit, *, largest: bool, tol: float) -> float:
    """The largest or the smallest singular value, to a relative residual of ``tol``."""
    with ExitStack() as stack:
        shell = _shell(stack, matrix)
        solver = stack.enter_context(_destroying(SLEPc.SVD().create(matrix.comm)))
        solver.setOperators(shell)
        solver.setType(SLEPc.SVD.Type.TRLANCZOS)
        solver.setImplicitTranspose(True)
        which = SLEPc.SVD.Which
        solver.setWhichSingularTriplets(which.LARGEST if largest else which.SMALLEST)
        solver.setDimensions(1, min(_SUBSPACE // 3 if largest else _SUBSPACE, shell.size[0]))
        solver.setTolerances(tol, _RESTARTS)
        solver.setInitialSpace([_start(stack, matrix)], [])
        solver.solve()
        _check_converged(solver, f"{'largest' if largest else 'smallest'} singular value")
        return solver.getValue(0)


def eigenvalue(
    matrix: Implicit, *, largest: bool, tol: float, inverse: Implicit | None = None
) -> float:
    """An end of a Hermitian matrix's spectrum, to a relative residual of ``tol``.

    A rough ``inverse`` helps to find the lower end of a wide spectrum.
    """
    with ExitStack() as stack:
        shell = _shell(stack, matrix)
        solver = stack.enter_context(_destroying(SLEPc.EPS().create(matrix.comm)))
        solver.setOperators(shell)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        which = SLEPc.EPS.Which
        solver.setWhichEigenpairs(which.LARGEST_REAL if largest else which.SMALLEST_REAL)
        solver.setTolerances(tol, _RESTARTS)
        if inverse is None or shell.size[0] <= _SUBSPACE:
            solver.setDimensions(1, min(_SUBSPACE // 3 if largest else _SUBSPACE, shell.size[0]))
        else:
            solver.setType(SLEPc.EPS.Type.GD)
            solver.setTolerances(tol, 10 * _RESTARTS)
            transform = solver.getST()
            transform.setType(SLEPc.ST.Type.PRECOND)
            transform.setPreconditionerMat(_shell(stack, inverse))
            transform.getKSP().getPC().setType(PETSc.PC.Type.MAT)
        solver.setInitialSpace(_start(stack, matrix))
        solver.solve()
        _check_converged(solver, f"{'largest' if largest else 'smallest'} eigenvalue")
        return solver.getEigenvalue(0).real
