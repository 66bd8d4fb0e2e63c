"""A linear problem in time."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_number, warn
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.threads import blas_threads
from fxprecond.model.signals import Inputs, checked_times, real_numbers, sampled
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.full_problem import Space, value_of
from fxprecond.problem.outputs import Output
from fxprecond.transient.model.timing import Timing
from fxprecond.transient.problem.full_run import FullRun
from fxprecond.transient.problem.index import check_index
from fxprecond.transient.problem.krylov_run import PointEquations, krylov_run, poles_for
from fxprecond.transient.problem.laplace import laplace_problem
from fxprecond.transient.problem.laplace_variables import Variables
from fxprecond.transient.problem.sparse_rows import Rows, pivots
from fxprecond.transient.problem.structure import Structure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransientProblem:
    """The ``FullProblem`` for ``time_derivatives=``."""

    laplace: AffineProblem  # the stationary problem that is reduced
    timing: Timing
    variables: Variables
    structure: Structure
    pencil: AffineMatrix  # its operator at a real s: a point is (ξ, inputs, s)
    field: AffineVector  # the free unknowns at the start, unless that is steady
    velocities: Array  # the terms of their initial velocity
    kind: ClassVar[str] = "transient"
    usage: ClassVar[str] = (
        "in time, and so has no one solution: use problem.simulate(point, times, inputs). For a "
        "steady problem, leave out time_derivatives= and inputs=."
    )

    @classmethod
    def of(
        cls,
        pencil: AffineProblem,
        variables: Variables,
        start: dict[int, tuple[list[str], Array]],
        fields: Array | None,
        *,
        steady: bool,
    ) -> Self:
        """``start`` has the affine terms of the initial field (0) and velocity (1), and
        ``fields`` the number of each unknown's field, if that is known. Collective."""
        nothing: tuple[list[str], Array] = [], pencil.rhs.terms[:, :0]
        texts, terms = start.get(0, nothing)
        field = AffineVector(Coefficients(texts, variables.parameters), terms.real)
        laplace, timing = laplace_problem(pencil, variables, field, steady=steady)
        [typical] = variables.parameters.draw(1, 0, Stream.START)
        matrices = _matrices(laplace, timing, typical)
        problem = cls(
            structure=Structure.of(laplace, matrices, fields, timing.algebraic),
            laplace=laplace,
            timing=timing,
            variables=variables,
            pencil=pencil.operator,
            field=field,
            velocities=start.get(1, nothing)[1].real,
        )
        if timing.algebraic:
            at = partial(problem.pencil_at, typical)
            check_index(pencil.operator, at, matrices, problem.structure)
        return problem

    @property
    def comm(self) -> MPI.Intracomm:
        return self.laplace.comm

    @property
    def size(self) -> int:
        return self.laplace.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.laplace.dtype

    @property
    def parameters(self) -> Parameters:
        return self.variables.parameters

    @property
    def space(self) -> Space:
        return self.laplace.space

    @property
    def outputs(self) -> Mapping[str, Output]:
        return self.laplace.outputs

    @property
    def notes(self) -> tuple[str, ...]:
        return self.laplace.notes

    @property
    def interpolation_error(self) -> float:
        return self.laplace.interpolation_error

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.timing.inputs

    def simulate(
        self,
        point: Points,
        times: ArrayLike,
        inputs: Inputs | None = None,
        *,
        tol: float = 1e-6,
        petsc_options: Options | None = None,
    ) -> FullRun:
        value = self.value_of(point)[0]
        with collective(self.comm):
            tol = check_number("tol", tol, 1e-12, 1)
            instants = checked_times(times)
            runs = sampled(inputs, self.input_names, instants)
            if len(runs) != 1:
                raise Error("problem.simulate takes one signal for each input. Loop over them.")
        check_same(self.comm, "times or signals", np.column_stack([instants, runs[0]]))
        run, change = self.run(value, instants, runs[0], tol, petsc_options)
        if change > tol:
            warn(
                f"The full simulation has converged only to {change:.2g}, not to tol={tol:g}. A "
                "jump or a sharp corner in a signal can ring in more modes than it keeps: smooth "
                "the signal, or add damping."
            )
        if self.interpolation_error and self.parameters.outside(value[None])[0]:
            warn(
                f"The point {self.parameters.describe(value)} is outside the ranges, for which "
                "alone the non-affine coefficients were interpolated. Widen the ranges."
            )
        return run

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        with collective(self.comm):
            signals = np.ones(self.timing.channels)
            used = " ".join(t for c in self.laplace.coefficients[2:] for t in c.texts)
            for index, name in enumerate(self.input_names):
                if name in point:
                    signals[index] = real_numbers(point[name], f"The input {name!r}").item()
                elif name in self.variables.inputs_in(used):
                    raise Error(f"The outputs depend on the input {name!r}. Add it to the point.")
        value = self.value_of({n: point[n] for n in point if n not in self.input_names})
        free = self.space.restrict(solution)[:, None]
        outputs = self.laplace.output_values(free, self.timing.points(value, signals))
        return {name: column[0].real for name, column in outputs.items()}

    def moved(self, point: Points) -> AbstractContextManager[None]:
        value, space = self.value_of(point), self.space
        [extended] = self.timing.points(value, np.ones(self.timing.channels))
        return (
            space.moved(Timing.real_point(extended)) if hasattr(space, "moved") else nullcontext()
        )

    def __repr__(self) -> str:
        given = len(self.field.coefficients) or self.velocities.shape[1]
        start = "the steady state" if self.timing.steady else "a given field" if given else "zero"
        order = ("first", "second")[self.timing.order - 1]
        terms = np.bincount(self.timing.operator_orders)
        lines = [
            f"Problem of {order} order in time: {self.size:,} unknowns on {self.comm.size} rank(s)",
            f"parameters: {self.parameters or 'none'}",
            f"inputs: {self.timing.listed}",
            "affine terms: " + ", ".join(f"{n} of u{chr(39) * d}" for d, n in enumerate(terms)),
            *["the mass is singular, so some unknowns only follow the others"]
            * self.timing.algebraic,
            f"starts from: {start}",
            f"outputs: {', '.join(self.outputs) or 'none'}",
        ]
        return "\n  ".join([*lines, *self.notes])

    # The rest serves the library's own layers. All of it is collective.

    def value_of(self, point: Points) -> Array:
        return value_of(self, point)

    def expand(self, free: Array, value: Array) -> Any:
        """``value`` is a point of the stationary problem."""
        return self.laplace.expand(free, Timing.real_point(value))

    def fingerprint(self) -> Array:
        return self.laplace.fingerprint()

    @property
    def coefficients(self) -> list[Coefficients]:
        """Those that hold only the user's parameters."""
        return [self.field.coefficients]

    def run(
        self, value: Array, times: Array, signals: Array, tol: float, options: Options | None
    ) -> tuple[FullRun, float]:
        """``simulate``, with checked arguments. Also returns the error that is left."""
        change = signals - signals[0] * self.timing.steady
        equations = self._equations(value, *poles_for(times, 1))
        steady_load = equations.loads[0] @ signals[0]
        equations = replace(equations, loads=equations.loads * change.any(axis=0))
        try:
            with blas_threads(), FactorPool(self.pencil, petsc_options=options) as pool:
                start = self.field.at(value[None])[:, 0].real
                if self.timing.steady:
                    start = self._steady(pool, value, steady_load)
                pool.solve(self.pencil_at(value, poles_for(times, 1)))  # shows a factor's size
                poles = poles_for(times, pool.capacity)
                pool.solve(self.pencil_at(value, poles), keep=len(poles))
                basis, course, left = krylov_run(equations, pool, poles, times, change, tol)
        finally:
            for matrix in equations.matrices:
                matrix.destroy()
        if course is None or not left < 0.1:
            raise Error(
                f"The full simulation at {self.parameters.describe(value) or 'this point'} does "
                "not converge. The system may be unstable, or its signals may ring in thousands "
                "of modes. Check the signs of its terms, and smooth the signals."
            )
        given = self.laplace, self.timing, self.parameters, value, signals
        return FullRun(*given, start, basis, course), left

    def pencil_at(self, value: Array, poles: Array) -> Array:
        rest = np.append(value, np.zeros(len(self.input_names)))
        return np.column_stack([np.tile(rest, (len(poles), 1)), poles])

    def _steady(self, pool: FactorPool, value: Array, load: Array) -> Array:
        try:
            return pool.solve(self.pencil_at(value, np.zeros(1)), load[:, None])[:, 0].real
        except SingularError:
            raise no_steady_state() from None

    def units(self, value: Array, shift: float) -> Array:
        """``(owned rows, 1)``: the unknowns' sizes that weigh alike in the equations at this s."""
        return _units(self.comm, _matrices(self.laplace, self.timing, value), shift)

    def _equations(self, value: Array, shift: float) -> PointEquations:
        laplace, points = self.laplace, self.timing.each_channel(value)
        matrices = _matrices(laplace, self.timing, value)
        return PointEquations(
            [blocks.from_owned_rows(self.comm, matrix) for matrix in matrices],
            laplace.rhs.terms.real @ self.timing.load_weights(laplace.rhs.coefficients(points)),
            _units(self.comm, matrices, shift),
            self.structure,
            self.timing.algebraic,
        )


def _matrices(laplace: AffineProblem, timing: Timing, value: Array) -> list[Rows]:
    """Each order's, at one point."""
    rows = [blocks.owned_rows(term).real for term in laplace.operator.terms]
    theta = laplace.operator.coefficients(timing.points(value, np.zeros(timing.channels)))
    return [
        sum((w * term for w, term in zip(weights, rows, strict=True) if w), 0 * rows[0])
        for weights in timing.operator_weights(theta)
    ]


def _units(comm: MPI.Intracomm, matrices: list[Rows], shift: float) -> Array:
    whole = sum((shift**d * abs(rows) for d, rows in enumerate(matrices)), 0 * matrices[0])
    return pivots(comm, whole)[:, None] ** -0.5


def no_steady_state() -> Error:
    return Error(
        "initial='steady' needs a steady state, and the operator without its time derivatives is "
        "singular, as that of an insulated or a free body is. Give the initial field instead."
    )
