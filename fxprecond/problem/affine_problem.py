"""The parametric linear system that every method works on."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.threads import blas_threads
from fxprecond.problem.full_problem import Space, value_of
from fxprecond.problem.levels import Levels
from fxprecond.problem.outputs import Output


@dataclass(frozen=True, eq=False)
class Lift:
    """What the boundary values ``g(ξ) = G γ(ξ)`` add to the norm of ``u = T x + g``.

    With R the product on the whole space, ``coupling = Tᴴ R G`` and ``gram = Gᴴ R G``.
    """

    coefficients: Coefficients
    coupling: Array  # (owned rows, terms)
    gram: Array  # (terms, terms)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AffineProblem:
    """``A(ξ) x = b(ξ)`` on the free unknowns: the steady kind's ``FullProblem``."""

    comm: MPI.Intracomm
    parameters: Parameters
    operator: AffineMatrix
    rhs: AffineVector
    product: PETSc.Mat  # R_X
    outputs: Mapping[str, Output]
    space: Space
    lift: Lift
    levels: Levels
    notes: tuple[str, ...] = ()
    interpolation_error: float = 0.0
    kind: ClassVar[str] = "steady"
    usage: ClassVar[str] = "steady. For one in time, give it time_derivatives=."

    def __post_init__(self) -> None:
        named: dict[str, Any] = {"norm's matrix": self.product.norm()}
        for text, term in zip(self.operator.coefficients.texts, self.operator.terms, strict=True):
            named[f"operator's term with coefficient {text!r}"] = term.norm()
        named["right-hand side"] = self.rhs.terms
        for name, y in self.outputs.items():
            norms = [term.matrix.norm() for term in y.quadratic.terms] if y.quadratic else []
            named[f"output {name!r}"] = [y.vectors.sum(), *y.constants, *norms]
        with collective(self.comm):
            if self.size == 0:
                raise Error("The problem has no free unknowns. Refine the mesh, or fix fewer.")
            for name, entries in named.items():
                if not np.isfinite(entries).all():
                    raise Error(f"The {name} holds NaN or infinity. Check the data that make it.")

    @property
    def size(self) -> int:
        return self.product.size[0]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The scalar type of the solutions: PETSc's, or complex if the system is."""
        somewhere = self.parameters.draw(1, 0, Stream.START)
        system = (self.operator.coefficients, self.rhs.coefficients, self.lift.coefficients)
        tables = (coefficients.unchecked(somewhere) for coefficients in system)
        return np.result_type(blocks.SCALAR, self.rhs.terms, *tables)

    def solve(self, point: Points, *, petsc_options: Options | None = None) -> Any:
        value = self.value_of(point)
        with (
            blas_threads(),
            FactorPool(self.operator, petsc_options=petsc_options, lean=True) as pool,
        ):
            solution = pool.solve(value, self.rhs.at(value))
        return self.expand(solution[:, 0], value[0])

    def assemble(self, point: Points) -> tuple[PETSc.Mat, PETSc.Vec]:
        value = self.value_of(point)
        if self.dtype != blocks.SCALAR:
            require_complex("The system to assemble")
        return self.operator.at(value[0]), blocks.as_vector(self.comm, self.rhs.at(value)[:, 0])

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        free = self.space.restrict(solution)[:, None]
        outputs = self.output_values(free, self.value_of(point))
        return {name: column[0] for name, column in outputs.items()}

    def moved(self, point: Points) -> AbstractContextManager[None]:
        value = self.value_of(point)[0]
        return self.space.moved(value) if hasattr(self.space, "moved") else nullcontext()

    def __repr__(self) -> str:
        lines = [
            f"Problem: {self.size:,} unknowns on {self.comm.size} rank(s)",
            f"  parameters: {self.parameters}",
            f"  operator: {listed(self.operator.coefficients)}",
            f"  right-hand side: {listed(self.rhs.coefficients)}",
            f"  outputs: {', '.join(self.outputs) or 'none'}",
        ]
        return "\n".join(lines + [f"  {note}" for note in self.notes])

    # The rest serves the library's own layers. All of it is collective.

    @property
    def coefficients(self) -> list[Coefficients]:
        """Those of the operator, the load, the boundary values, and each output."""
        outputs = [output.coefficients for output in self.outputs.values()]
        outputs += [y.quadratic.coefficients for y in self.outputs.values() if y.quadratic]
        return [self.operator.coefficients, self.rhs.coefficients, self.lift.coefficients, *outputs]

    def value_of(self, point: Points) -> Array:
        return value_of(self, point)

    def fingerprint(self) -> Array:
        left, other, right = random_uniform(self.space.numbering, 3, 0, Stream.FINGERPRINT).T
        matrices = (self.product, *self.operator.terms)
        images = np.hstack(
            [blocks.multiply(matrix, right[:, None]) for matrix in matrices]
            + [
                self.rhs.terms,
                *(output.vectors for output in self.outputs.values()),
            ]
        )
        functionals = blocks.total(self.comm, images.T @ np.column_stack([left, other]))
        return np.column_stack([functionals, blocks.column_norms(self.comm, images)])

    def expand(self, free: Array, value: Array) -> Any:
        """The user's form of a solution."""
        # In parallel, PETSc frees the objects that Python has dropped only when it is asked to.
        PETSc.garbage_cleanup(self.comm)
        return self.space.expand(free, value)

    def distance(
        self, solution: Any, free: Array, value: Array
    ) -> tuple[float, float, dict[str, Any]]:
        """``‖u − (T free + g)‖_X``, ``‖u‖_X`` and the outputs, for a solution u from elsewhere.

        Its boundary values count as they are. Its part in the null space does not count.
        """
        own, values = self.space.restrict(solution)[:, None], value[None]
        if null := self.operator.nullspace:
            own = own - null.vectors @ blocks.inner(self.comm, null.duals, own)
        error = own - free[:, None]
        surplus = self.space.surplus(solution, own[:, 0], error[:, 0], value)
        squares = np.concatenate([self.norms(error), self.norms(own, values)]) ** 2 + surplus[:2]
        outputs = {}
        for name, [y] in self.output_values(own, values).items():
            change = surplus.outputs.get(name, 0)
            quadratic = self.outputs[name].quadratic
            outputs[name] = y + (np.real(change) if quadratic and quadratic.real else change)
        distance, norm = np.sqrt(np.maximum(squares, 0)).tolist()
        return distance, norm, outputs

    def destroy(self) -> None:
        """Free the matrices at once. The problem is of no use afterwards."""
        quadratic = (y.quadratic.terms for y in self.outputs.values() if y.quadratic)
        inside = [term.matrix for terms in quadratic for term in terms]
        for matrix in (*self.operator.terms, self.product, *inside):
            matrix.destroy()

    def norms(self, block: Array, values: Array | None = None) -> Array:
        """``‖x‖_X`` for each column; given their points, ``‖T x + g(ξ)‖_X``."""
        squares = blocks.column_inner(self.comm, block, blocks.multiply(self.product, block)).real
        if values is not None:
            gamma = self.lift.coefficients(values)
            mixed = 2 * blocks.inner(self.comm, block, self.lift.coupling)
            squares = squares + ((mixed + gamma.conj() @ self.lift.gram) * gamma).sum(axis=1).real
        return np.sqrt(np.maximum(squares, 0))

    def output_values(self, block: Array, values: Array) -> dict[str, Array]:
        """Each output of each column, at its point."""
        gamma = self.lift.coefficients(values)
        return {name: y.at(self.comm, block, values, gamma) for name, y in self.outputs.items()}


def with_real_outputs(problem: AffineProblem) -> AffineProblem:
    """Mark the quadratic outputs that are real for random solutions of any size. Collective."""
    if not any(y.quadratic for y in problem.outputs.values()):
        return problem
    sizes, outputs = np.logspace(-12, 12, 7), dict(problem.outputs)
    values = problem.parameters.draw(len(sizes), 0, Stream.START)
    shape = (2, len(problem.space.numbering), len(sizes))
    real, imaginary = np.random.default_rng(problem.comm.rank).standard_normal(shape) * sizes
    block = real + 1j * imaginary if problem.dtype.kind == "c" else real
    gamma = problem.lift.coefficients(values)
    for name, y in problem.outputs.items():
        if y.quadratic:
            found = y.at(problem.comm, block, values, gamma)
            is_real = bool((abs(found.imag) <= 1e-12 * abs(found)).all())
            outputs[name] = replace(y, quadratic=replace(y.quadratic, real=is_real))
    return replace(problem, outputs=outputs)


def no_lift(parameters: Parameters, owned: int) -> Lift:
    """The lift of a problem whose boundary values are all zero."""
    return Lift(Coefficients([], parameters), blocks.zeros(owned, 0), blocks.zeros(0, 0))


def require_complex(subject: str) -> None:
    """Refuse complex data on a real build of PETSc."""
    if not blocks.IS_COMPLEX:
        raise Error(
            f"{subject} is complex, but this PETSc has real scalars. In a new environment, "
            "install fxprecond with the extra 'complex' in place of 'real', or use a complex "
            "build of DOLFINx."
        )


def listed(coefficients: Coefficients, most: int = 12) -> str:
    texts = [text if len(text) <= 60 else text[:57] + "..." for text in coefficients.texts]
    most = most if sum(map(len, texts[:most])) < 200 else 3
    shown = texts[:most] + ["..."] * (len(texts) > most)
    return f"{len(texts)} affine term(s): {'; '.join(shown)}"
