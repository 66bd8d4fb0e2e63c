"""``A − σ M`` factorized: its inertia, and the eigenpairs just over σ by SLEPc. Collective."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.factorization import Factorization
from fxprecond.algebra.family import rows_at
from fxprecond.algebra.solver import SingularError
from fxprecond.algebra.strategy import mumps_options, ordering
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters

#: SLEPc's tolerance on the relative residuals. The eigenvalues' errors are about its square.
_RESIDUAL = 1e-9
_RESTARTS = 100
#: MUMPS has no Hermitian factorization. With no exchange of rows, LU's pivots have the same signs.
_HERMITIAN = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "superlu_dist",
    "mat_superlu_dist_rowperm": "NOROWPERM",
}


def shifted_family(stiffness: AffineMatrix, mass: AffineMatrix) -> AffineMatrix:
    """``A − σ M``, whose values are a point followed by σ."""
    parameters, name = stiffness.coefficients.parameters, "shift"
    while name in parameters.names:
        name += "_"
    texts = [*stiffness.coefficients.texts, *(f"-{name}*({t})" for t in mass.coefficients.texts)]
    coefficients = Coefficients(texts, Parameters([*parameters, Parameter(name, -1, 0)]))
    return replace(stiffness, coefficients=coefficients, terms=stiffness.terms + mass.terms)


class Shifted:
    """One factorization at a time, on all ranks. They share the analysis of the pattern."""

    def __init__(self, family: AffineMatrix, mass: AffineMatrix) -> None:
        self._family, self._mass, self._comm = family, mass, family.comm
        options = mumps_options(ordering(self._comm, family.pattern), cholesky=True)
        # ScaLAPACK would hide the last pivots' signs.
        options = dict(_HERMITIAN) if blocks.IS_COMPLEX else options | {"mat_mumps_icntl_13": 1}
        self._solver = Factorization(self._comm, options)
        self._value, self._scale = np.empty(0), 1.0

    def count(self, value: Array, shift: float) -> int | None:
        """Factorize, and count the negative pivots: by Sylvester's law, the eigenvalues that σ has
        passed on its way from where the matrix is definite. None if it is singular."""
        rows = rows_at(self._family, np.append(value, shift))
        # SuperLU_DIST's test of its pivots for being real is absolute.
        largest = max(self._comm.allgather(abs(rows.data).max(initial=1e-300)))
        self._value, self._scale = value, 2.0 ** -np.frexp(largest)[1]
        try:
            self._solver.factorize(rows * self._scale)
        except SingularError:
            return None
        return self._solver.negative_pivots

    def solve(self, block: Array) -> Array:
        return self._scale * self._solver.apply(block)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        """petsc4py calls this."""
        wanted.array[:] = self.solve(given.array_r[:, None])[:, 0]

    def modes(self, count: int, start: Array, known: Array, *, definite: bool) -> Array:
        """Those of the ``count`` largest ``1 / (λ − σ)`` that converge, apart from the ``known``.

        The inner product is that of ``A − σ M`` if it is ``definite``, or else that of M.
        """
        with ExitStack() as stack:

            def held(thing: Any) -> Any:
                stack.callback(thing.destroy)
                return thing

            mass, solver = held(self._mass.at(self._value)), held(SLEPc.EPS().create(self._comm))
            # SLEPc's operator is the first matrix, followed by the preconditioner: (A − σ M)⁻¹ M.
            solver.setOperators(mass, self._solver.matrix if definite else mass)
            solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            solver.setPurify(False)
            # An energy's round-off grows with the condition number, and is no sign of a fault.
            solver.getBV().setDefiniteTolerance(2.0)
            inverse = solver.getST().getKSP()
            inverse.setType(PETSc.KSP.Type.PREONLY)
            inverse.pc.setType(PETSc.PC.Type.PYTHON)
            inverse.pc.setPythonContext(self)
            room = mass.size[0] - known.shape[1]
            if (count := min(count, room)) <= 0:
                return known[:, :0]
            solver.setDimensions(count, min(max(2 * count + 4, count + 15), room))
            solver.setTolerances(_RESIDUAL, _RESTARTS)
            vector = held(blocks.as_vector(self._comm, start))
            solver.setInitialSpace(vector)
            if known.shape[1]:
                solver.setDeflationSpace([held(blocks.as_vector(self._comm, x)) for x in known.T])
            solver.solve()
            found = blocks.zeros(len(start), min(solver.getConverged(), count))
            for index in range(found.shape[1]):
                solver.getEigenvector(index, vector)
                found[:, index] = vector.array_r
            return found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._solver.destroy()
