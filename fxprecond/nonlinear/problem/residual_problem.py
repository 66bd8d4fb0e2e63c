"""A steady nonlinear problem."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.forms.unknowns.balance import field_masks, weighted
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.model.nonlinear_model import USAGE
from fxprecond.nonlinear.problem.branch import Branch
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.nonlinear.problem.metric import Metric
from fxprecond.problem.full_problem import value_of

#: The most that the Jacobian, or the residual, may have along a null vector, beside its own size.
_NULL, _BALANCED = 1e-9, 1e-4


class ResidualProblem:
    """The nonlinear kind's ``FullProblem``. Every method is collective."""

    kind: ClassVar[str] = "nonlinear"
    usage: ClassVar[str] = USAGE
    dtype = blocks.SCALAR

    def __init__(self, residual: Residual) -> None:
        self.residual, self.metric = residual, Metric(residual, residual.product)
        self.comm, self.parameters, self.space = residual.comm, residual.parameters, residual.space
        self.size, self.outputs, self.notes = (
            self.metric.size,
            residual.output_names,
            residual.notes,
        )
        self.interpolation_error = residual.interpolation_error
        self.coefficients = [residual.space.boundary.coefficients]
        self.middle = self.parameters.from_unit(np.full((1, len(self.parameters)), 0.5))[0]
        #: The first solution that was found, and its point.
        self._first: tuple[Array, Array] | None = None
        self._fingerprint = b"", np.empty(0)

    def newton(self, solver: Mapping[str, Any]) -> FullNewton:
        return FullNewton(self.residual, self.metric, solver)

    def branch(self, newton: FullNewton, middle: Array | None = None) -> Branch:
        """With a first solution."""
        branch = Branch(newton)
        if self._first is None:
            branch.begin(self.middle if middle is None else middle)
            self._first = branch.values[0], branch.solutions[0]
        else:
            branch.keep(*self._first)
        return branch

    def check_nullspace(self) -> None:
        """Refuse vectors that the Jacobian does not annul, or that the residual does work on."""
        if (null := self.metric.nullspace) is None:
            return
        with self.newton({}) as newton:
            instance = newton.instance(self.middle)
            defect = newton.defect(instance, self.residual.guess[self.residual.constraints.free])
        pattern = self.residual.assembler.pattern.copy()
        pattern.data = self.residual.assembler.jacobian()
        vectors = np.concatenate(self.comm.allgather(null.vectors))
        images, sizes = pattern @ vectors, abs(pattern) @ abs(vectors)
        if (
            blocks.column_norms(self.comm, images) > _NULL * blocks.column_norms(self.comm, sizes)
        ).any():
            raise Error(
                "A vector of nullspace is not in the Jacobian's null space. Leave it out if a "
                "boundary condition or a term holds it. It must be null at every state, which a "
                "rotation is not."
            )
        if defect is not None:
            net, gross = (
                blocks.inner(self.comm, f(null.vectors), f(defect)) for f in (np.real, abs)
            )
            noise = blocks.column_norms(self.comm, null.vectors) * blocks.column_norms(
                self.comm, defect[:, None]
            )
            if (abs(net) > _BALANCED * gross + 1e-12 * noise).any():
                raise Error(
                    "The load is not balanced along nullspace, so there is no solution. Make the "
                    "sources, forces and boundary fluxes cancel."
                )

    def balance(self, options: Options | None) -> None:
        """Weight any field that the others hide in the norm, as a first solution shows them."""
        masks = field_masks(self.residual.dofs)
        if masks.shape[1] == 1:
            return
        with blas_threads(), self.newton({"petsc_options": options}) as newton:
            try:
                branch = self.branch(newton)
            except Error:
                return  # the user's first solve will say so
            value, free = branch.values[0], branch.solutions[0]
            if (value == 0).any():  # with no load, a displacement would not show beside a pressure
                [inside] = self.parameters.from_unit(np.full((1, len(value)), 0.6))
                loaded = np.where(value == 0, inside, value)
                with suppress(Error):
                    value, free = loaded, branch.solve(loaded)
            instance = newton.instance(value)
            again = newton.solve(instance, free)
            change = self.residual.constraints.prolong(
                (free - (free if again is None else again))[:, None]
            )
            whole = np.hstack([newton.whole(instance, free), change])
        squares = blocks.total(self.comm, masks.T @ (whole * self.metric.times(whole)))
        if found := weighted(self.metric.rows, masks, *np.hsplit(np.sqrt(abs(squares)), 2)):
            self.metric, self.notes = Metric(self.residual, found[0]), (*self.notes, found[1])

    def solve(self, point: Points, *, petsc_options: Options | None = None) -> Any:
        [value] = self.value_of(point)
        solver, branch = {"petsc_options": petsc_options}, None
        with blas_threads(), np.errstate(all="ignore"), self.newton(solver) as newton:
            try:  # on the branch that a model follows
                free = (branch := self.branch(newton)).solve(value)
                doubts = list(branch.doubts.values())
            except Error as error:
                if (found := Branch(newton).stepped(value)) is None:
                    raise
                free = found
                doubts = [f"This solution may be on another branch than a model's. {error}"]
                doubts *= branch is not None
        for doubt in doubts:
            warn(doubt)
        return self.expand(free, value)

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        table = self.residual.outputs(self.value_of(point), self.space.owned(solution)[:, None])
        return dict(zip(self.outputs, table[0], strict=True))

    def moved(self, point: Points) -> AbstractContextManager[None]:
        return self.space.moved(self.value_of(point)[0])

    def __repr__(self) -> str:
        terms = sum(len({x.theta for x in each.terms}) for each in self.residual.integrands)
        rests = sum(each.pointwise is not None for each in self.residual.integrands)
        lines = [
            f"Problem: {self.size:,} unknowns on {self.comm.size} rank(s), nonlinear",
            f"parameters: {self.parameters}",
            f"residual: {terms} term(s) of degree two or less, and {rests} integral(s) with more",
            f"outputs: {', '.join(self.outputs) or 'none'}",
        ]
        return "\n  ".join([*lines, *self.notes])

    # The rest serves the library's own layers.

    def value_of(self, point: Points) -> Array:
        return value_of(self, point)

    def expand(self, free: Array, value: Array) -> Any:
        # In parallel, PETSc frees the objects that Python has dropped only when it is asked to.
        PETSc.garbage_cleanup(self.comm)
        return self.space.expand(free, value)

    def whole(self, block: Array, values: Array) -> Array:
        """``T x + g`` for each column, at its point."""
        return self.residual.constraints.prolong(block) + self.space.boundary.at(values)

    def distance(
        self, solution: Any, free: Array, value: Array
    ) -> tuple[float, float, dict[str, Any]]:
        """``‖u − (T free + g)‖_X``, ``‖u‖_X`` and the outputs, for a solution u from elsewhere."""
        own, inside = self.space.owned(solution)[:, None], self.space.restrict(solution)[:, None]
        own = own - self.residual.constraints.prolong(inside - self.metric.without_null(inside))
        block = np.hstack([own - self.whole(free[:, None], value[None]), own])
        distance, norm = self.metric.sizes(block)[0].tolist()
        return (
            distance,
            norm,
            dict(zip(self.outputs, self.residual.outputs(value[None], own)[0], strict=True)),
        )

    def fingerprint(self, value: Array | None = None) -> Array:
        """At any one point, so that the ranges have no say. A model has that of its first solve."""
        value = self.middle if value is None else value
        if self._fingerprint[0] != value.tobytes():
            self._fingerprint = value.tobytes(), self.residual.fingerprint(value)
        return self._fingerprint[1]
