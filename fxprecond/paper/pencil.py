"""The largest eigenvalue of many small Hermitian pencils, by SLEPc, on one rank."""

from typing import Self

import numpy as np
from petsc4py import PETSc
from scipy.linalg import get_lapack_funcs
from slepc4py import SLEPc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array

#: Lanczos vectors. One eigenvalue of 50 then takes a third of the time of LAPACK's full solve.
_SUBSPACE = 8
#: The relative residual. The eigenvalue's error is about its square.
_RESIDUAL = 1e-6
#: The reciprocal condition number under which the right-hand matrix counts as singular.
_SINGULAR = 1e-14

_cholesky, _condition = get_lapack_funcs(("potrf", "pocon"), dtype=blocks.SCALAR)


class Pencil:
    """``left x = μ right x`` for positive semi-definite matrices of one size. Not collective."""

    def __init__(self, size: int) -> None:
        self._matrices = [PETSc.Mat().createDense(size, comm=PETSc.COMM_SELF) for _ in range(2)]
        self._solver = solver = SLEPc.EPS().create(PETSc.COMM_SELF)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(1, min(_SUBSPACE, size))
        solver.setTolerances(_RESIDUAL, 200)
        solver.setPurify(False)
        if size <= _SUBSPACE:
            solver.setType(SLEPc.EPS.Type.LAPACK)
        inner = solver.getST().getKSP()
        inner.setType(PETSc.KSP.Type.PREONLY)
        inner.pc.setType(PETSc.PC.Type.LU)  # its dense Cholesky takes complex for symmetric

    def largest(self, left: Array, right: Array, floor: float = 0.0) -> float:
        """The largest μ: infinite if ``right`` is singular, and 0 if it is under ``floor``.

        The latter costs only a Cholesky factorization, so a search for a maximum is quick.
        """
        if floor and not _cholesky(floor * right - left)[1]:
            return 0.0
        triangle, failed = _cholesky(right)
        sizes = left.trace().real, right.trace().real
        if failed or not _condition(triangle, sizes[1])[0] > _SINGULAR:
            return np.inf
        for matrix, entries, size in zip(self._matrices, (left, right), sizes, strict=True):
            matrix.getDenseArray()[:] = entries / size
            matrix.assemble()
        self._solver.setOperators(*self._matrices)
        self._solver.solve()
        if not self._solver.getConverged():  # a tight cluster: solve this and the rest in full
            self._solver.setType(SLEPc.EPS.Type.LAPACK)
            self._solver.solve()
        return abs(self._solver.getEigenvalue(0)) * sizes[0] / sizes[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for thing in (self._solver, *self._matrices):
            thing.destroy()
