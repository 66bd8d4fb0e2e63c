"""The eigen kind's ``FullProblem``."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.threads import blas_threads
from fxprecond.eigen.model.eigen_model import USAGE
from fxprecond.eigen.model.mode_outputs import names_by_mode
from fxprecond.eigen.model.window import Eigenpairs, turns
from fxprecond.eigen.problem.full_pencil import FullPencil
from fxprecond.eigen.problem.survey import Survey, survey
from fxprecond.problem.affine_problem import AffineProblem, listed
from fxprecond.problem.full_problem import Space

#: Forms and matrices make a steady problem with no load, in which m is this quadratic output.
MASS = "m(u, v)"
#: Matrices that were written with six digits may be this far from their transposes.
_SKEW = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class EigenProblem:
    """``A(ξ) x = λ M(ξ) x`` on the free unknowns. ``carrier`` has the space and the outputs."""

    carrier: AffineProblem
    pencil: FullPencil
    count: int
    above: float | None
    kind: ClassVar[str] = "eigen"
    usage: ClassVar[str] = USAGE

    @classmethod
    def of(cls, carrier: AffineProblem, count: int, above: float | None) -> Self:
        """From a steady problem with the output ``MASS``. Collective."""
        outputs = dict(carrier.outputs)
        quadratic, has_null = outputs.pop(MASS).quadratic, carrier.operator.nullspace is not None
        with collective(carrier.comm):
            count = check_count("count", count)
            above = 0.0 if above is None and has_null else above
            above = None if above is None else check_number("above", above, -1e300, np.inf)
            if quadratic is None or not any(term.matrix.norm() for term in quadratic.terms):
                raise Error("m is zero. Check its coefficients and the tags of its measures.")
            if count > carrier.size:
                raise Error(f"count is {count}, but there are only {carrier.size} free unknowns.")
            if "eigenvalue" in outputs:
                raise Error("The name 'eigenvalue' is taken by the eigenvalues. Rename the output.")
        check_same(carrier.comm, "values of count or above", repr((count, above)))
        stiffness = replace(carrier.operator, nullspace=None)
        mass = AffineMatrix(quadratic.coefficients, tuple(t.matrix for t in quadratic.terms))
        pencil = FullPencil(stiffness, mass, carrier.space.numbering)
        for name, side in (("a", stiffness), ("m", mass)):
            _check_hermitian(pencil, name, side)
        return cls(replace(carrier, outputs=outputs), pencil, count, above)

    @cached_property
    def survey(self) -> Survey:
        with blas_threads():
            return survey(self.pencil, self.count, self.above)

    def solve(
        self, point: Points, *, petsc_options: Options | None = None
    ) -> tuple[Array, list[Any]]:
        if petsc_options:
            raise Error(
                "An eigenproblem's solve takes no petsc_options: it counts the eigenvalues by the "
                "pivots of an exact factorization. Leave them out."
            )
        value = self.value_of(point)[0]
        with blas_threads(), self.pencil.shifted() as shifted:
            values, modes = self.wanted(self.pencil.solve(shifted, self.survey.window, value))
        return values, [self.expand(mode, value) for mode in modes.T]

    def wanted(self, pairs: Eigenpairs) -> tuple[Array, Array]:
        """The ``count`` eigenvalues, and their modes with the signs that the guides give."""
        some = slice(pairs.first, pairs.first + self.count)
        overlaps = blocks.column_inner(self.comm, self.survey.guides, pairs.modes[:, some])
        return pairs.values[some], pairs.modes[:, some] * turns(overlaps)

    def assemble(self, point: Points) -> tuple[PETSc.Mat, PETSc.Mat]:
        value = self.value_of(point)[0]
        return self.pencil.stiffness.at(value), self.pencil.mass.at(value)

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        return self.carrier.evaluate(solution, point)

    def moved(self, point: Points) -> AbstractContextManager[None]:
        return self.carrier.moved(point)

    def __repr__(self) -> str:
        over = "" if self.above is None else f" over {self.above:g}"
        sides = {"a": self.pencil.stiffness, "m": self.pencil.mass}
        lines = [
            f"Eigenproblem: the lowest {self.count} eigenvalue(s){over}, {self.size:,} unknowns on "
            f"{self.comm.size} rank(s)",
            f"parameters: {self.parameters}",
            *(f"{name}: {listed(side.coefficients)}" for name, side in sides.items()),
            f"outputs of each mode: {', '.join(self.carrier.outputs) or 'none'}",
        ]
        return "\n  ".join([*lines, *self.notes])

    # The rest is the protocol's.

    @property
    def comm(self) -> MPI.Intracomm:
        return self.carrier.comm

    @property
    def size(self) -> int:
        return self.carrier.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pencil.dtype

    @property
    def parameters(self) -> Parameters:
        return self.carrier.parameters

    @property
    def space(self) -> Space:
        return self.carrier.space

    @property
    def outputs(self) -> tuple[str, ...]:
        return names_by_mode(self.carrier.outputs, self.count)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.carrier.notes

    @property
    def interpolation_error(self) -> float:
        return self.carrier.interpolation_error

    @property
    def coefficients(self) -> list[Coefficients]:
        return [*self.carrier.coefficients, self.pencil.mass.coefficients]

    def value_of(self, point: Points) -> Array:
        return self.carrier.value_of(point)

    def expand(self, free: Array, value: Array) -> Any:
        return self.carrier.expand(free, value)

    def fingerprint(self) -> Array:
        """Of A, M and the outputs at a few points: interpolation leaves single terms less exact."""
        left, other, right = self.pencil.random(3, Stream.FINGERPRINT).T
        values = self.parameters.draw(3, 0, Stream.FINGERPRINT)
        block, rows = np.column_stack([right] * len(values)), []
        for side in (self.pencil.stiffness, self.pencil.mass):
            images = side.apply(values, block)
            functionals = blocks.inner(self.comm, images, np.column_stack([left, other]))
            rows.append(np.column_stack([functionals, blocks.column_norms(self.comm, images)]))
        for table in self.carrier.output_values(
            np.column_stack([left, other, right]), values
        ).values():
            rows.append(np.append(table[:2], abs(table).sum()))
        return np.vstack(rows)


def _check_hermitian(pencil: FullPencil, name: str, side: AffineMatrix) -> None:
    """At some points, since terms such as those of ``exp(1j*k)`` need not be one by one."""
    probes = pencil.random(2)
    images = [
        np.array([blocks.multiply(term, probes, adjoint=adjoint) for term in side.terms])
        for adjoint in (False, True)
    ]
    values = side.coefficients.parameters.draw(4, 0, Stream.START)
    for value, theta in zip(values, side.coefficients(values), strict=True):
        plain, adjoint = np.tensordot(theta, images[0], 1), np.tensordot(theta.conj(), images[1], 1)
        # Row by row, so that a stiff part cannot hide a soft one.
        sizes = np.tensordot(abs(theta), abs(images[0]) + abs(images[1]), 1).sum(axis=1)
        shares = abs(plain - adjoint).sum(axis=1) / (sizes + 1e-9 * sizes.max(initial=1e-290))
        if (skew := max(pencil.comm.allgather(shares.max(initial=0)))) > _SKEW:
            raise Error(
                f"{name} is not {'Hermitian' if side.dtype.kind == 'c' else 'symmetric'}: at "
                f"{side.describe(value)}, a row differs from its column by {skew:.1g} of its size. "
                "Damping, convection, absorbing boundaries and follower loads make eigenvalues "
                "complex, so that none is the lowest and no count can vouch for them. Leave such "
                "terms out, or sweep the forced response with fx.from_forms."
            )
