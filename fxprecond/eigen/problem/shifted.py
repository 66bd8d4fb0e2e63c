"""``A − σ M`` factorized: its inertia, and the eigenpairs just over σ by SLEPc. Collective."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.factorization import Factorization
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.family import rows_at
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
    """One factorization at a time, on all ranks. They share the analysis of the pattern.

    Where PETSc is real, a complex pencil is solved in its real form, which has each eigenvalue
    twice: for x, and for i x.
    """

    def __init__(self, family: AffineMatrix, mass: AffineMatrix) -> None:
        self._family, self._mass, self._comm = family, mass, family.comm
        options = mumps_options(ordering(self._comm, family.pattern), cholesky=True)
        # ScaLAPACK would hide the last pivots' signs.
        options = dict(_HERMITIAN) if blocks.IS_COMPLEX else options | {"mat_mumps_icntl_13": 1}
        self._solver = Factorization(self._comm, options)
        self._value, self._scale = np.empty(0), 1.0
        self._copies = 1 if family.dtype == blocks.SCALAR else 2

    def _own(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The rows in PETSc's scalars."""
        if self._copies == 1:
            return rows
        a, b = rows.data.real, rows.data.imag
        pairs = np.array([[a, -b], [b, a]]).transpose(2, 0, 1)
        shape = (2 * rows.shape[0], 2 * rows.shape[1])
        return scipy.sparse.bsr_array((pairs, rows.indices, rows.indptr), shape).tocsr()

    def _split(self, block: Array) -> Array:
        if self._copies == 1:
            return block
        return np.stack([block.real, block.imag], axis=1).reshape(2 * len(block), block.shape[1])

    def _joined(self, block: Array) -> Array:
        return block if self._copies == 1 else block[::2] + 1j * block[1::2]

    def count(self, value: Array, shift: float) -> int | None:
        """Factorize, and count the negative pivots: by Sylvester's law, the eigenvalues that σ has
        passed on its way from where the matrix is definite. None if it is singular."""
        rows = rows_at(self._family, np.append(value, shift))
        # SuperLU_DIST's test of its pivots for being real is absolute.
        largest = max(self._comm.allgather(abs(rows.data).max(initial=1e-300)))
        self._value, self._scale = value, 2.0 ** -np.frexp(largest)[1]
        try:
            self._solver.factorize(self._own(rows * self._scale))
        except SingularError:
            return None
        return self._solver.negative_pivots // self._copies

    def solve(self, block: Array) -> Array:
        return self._scale * self._joined(self._solver.apply(self._split(block)))

    def apply(self, _: PETSc.PC, given: PETSc.Vec, wanted: PETSc.Vec) -> None:
        """petsc4py calls this."""
        wanted.array[:] = self._scale * self._solver.apply(given.array_r[:, None])[:, 0]

    def modes(self, count: int, start: Array, known: Array, *, definite: bool) -> Array:
        """Those of the ``count`` largest ``1 / (λ − σ)`` that converge, apart from the ``known``.

        The inner product is that of ``A − σ M`` if it is ``definite``, or else that of M.
        Some of the modes may be multiples of others.
        """
        known = known if self._copies == 1 else np.hstack([known, 1j * known])
        start, known = self._split(start[:, None])[:, 0], self._split(known)
        with ExitStack() as stack:

            def held(thing: Any) -> Any:
                stack.callback(thing.destroy)
                return thing

            rows = self._own(rows_at(self._mass, self._value))
            mass = held(blocks.from_owned_rows(self._comm, rows))
            solver = held(SLEPc.EPS().create(self._comm))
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
            if (count := min(self._copies * count, room)) <= 0:
                return self._joined(known[:, :0])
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
            return self._joined(found)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._solver.destroy()
