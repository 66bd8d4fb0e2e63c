"""A script's time loop, as a problem."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_number, warn
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.forms.unknowns.balance import field_masks, weighted
from fxprecond.model.signals import Inputs
from fxprecond.nonlinear.problem.full_newton import FullNewton, Instance
from fxprecond.nonlinear.problem.metric import Metric
from fxprecond.problem.full_problem import value_of
from fxprecond.stepping.forms.loop_script import LoopForms
from fxprecond.stepping.model.loop_model import USAGE
from fxprecond.stepping.model.scheme import Schedule, Scheme
from fxprecond.stepping.problem.full_loop import full_steps
from fxprecond.stepping.problem.loop_run import LoopRun

#: The steps that show the sizes of several fields.
_FIRST_STEPS = 8


class LoopProblem:
    """The stepping kind's ``FullProblem``. Every method is collective.

    Attributes:
        shares: The coefficients of the start's terms.
        start: Those terms, ``(owned dofs, terms, slots)``.
    """

    kind: ClassVar[str] = "stepping"
    usage: ClassVar[str] = USAGE
    dtype = blocks.SCALAR
    coefficients = ()

    def __init__(self, forms: LoopForms) -> None:
        self.residual = residual = forms.residual
        self.scheme, self.copies, self.has_clock = forms.scheme, forms.copies, forms.has_clock
        self.comm, self.space, self.notes = residual.comm, residual.space, residual.notes
        self.metric, self.outputs = Metric(residual, residual.product), residual.output_names
        self.size, self.parameters, self.step = (
            self.metric.size,
            self.scheme.parameters,
            self.scheme.step,
        )
        self.input_ranges = self.scheme.input_ranges
        self.input_names = self.input_ranges.names
        errors = self._expand_start(forms)
        self._is_start_interpolated = bool(errors)
        self.interpolation_error = max([residual.interpolation_error, *errors])
        self._ranges: dict[str, Self] = {}
        self._fingerprint = b"", np.empty(0)

    def _expand_start(self, forms: LoopForms) -> list[float]:
        variables, columns, errors = self.scheme.variables, dict[str, Array](), []
        for slot, families in enumerate(forms.starts):
            found, more = self.residual.affine("initial", families, variables)
            errors += more
            for text, term in zip(found.coefficients.texts, found.terms.T, strict=True):
                columns.setdefault(text, np.zeros((len(term), self.scheme.slots)))[:, slot] = term
        columns = columns or {"1": np.zeros((self.residual.dofs.owned, self.scheme.slots))}
        self.shares, self.start = Coefficients(columns, variables), np.stack([*columns.values()], 1)
        return errors

    def balance(self, options: Options | None) -> None:
        """Weight any field that the others hide in the norm, as the first few steps show them."""
        masks, scheme = field_masks(self.residual.dofs), self.scheme
        if masks.shape[1] == 1:
            return
        # Not in the very middle, where a range around zero would give no load.
        point = scheme.variables.from_unit(np.full((1, len(scheme.variables)), 0.6))
        inputs = dict(zip(self.input_names, point[0, len(self.parameters) :], strict=False))
        times = [0, _FIRST_STEPS * self.step]
        schedule = scheme.schedule(point[:, : len(self.parameters)], times, inputs)
        own, runs = self.between(scheme.between(*times)), []
        with blas_threads(), self.newton({"petsc_options": options}) as newton:
            try:
                # The second run, with other iterations, tells a field that is only round-off.
                for accuracy in (1e-7, 1e-9):
                    steps = full_steps(own, newton, schedule, accuracy)
                    runs.append(np.column_stack([each.states[:, 0] for each in steps]))
            except Error:
                return  # the user's first run will say so
        whole = np.hstack([runs[1], runs[1] - runs[0]])
        squares = blocks.total(self.comm, masks.T @ (whole * self.metric.times(whole)))
        sizes, noise = np.hsplit(np.sqrt(abs(squares)), 2)
        noise = np.maximum(noise, 1e-14 * sizes.max())
        if found := weighted(self.metric.rows, masks, sizes, noise):
            self.metric, self.notes = Metric(self.residual, found[0]), (*self.notes, found[1])
            self._ranges.clear()

    def simulate(
        self,
        point: Points,
        times: ArrayLike,
        inputs: Inputs | None = None,
        *,
        tol: float = 1e-6,
        petsc_options: Options | None = None,
    ) -> LoopRun:
        values = self.value_of(point)
        schedule = self.schedule(values, times, inputs)
        with collective(self.comm):
            accuracy = max(0.01 * check_number("tol", tol, 0, 1), 1e-11)
            if len(schedule) != 1:
                raise Error(f"This call makes one run, and the inputs have {len(schedule)} rows.")
        own = self.between(scheme := self.scheme.between(*schedule.grid[[0, -1]]))
        is_interpolated = self._is_start_interpolated or self.space.is_interpolated
        if is_interpolated and scheme.variables.outside(schedule.every_variable()).any():
            warn(
                "This run leaves the ranges, for which alone the start and the boundary values "
                "that are not affine were interpolated. Widen the ranges."
            )
        return LoopRun(own, schedule, accuracy, {"petsc_options": petsc_options})

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        """``point`` also holds any input that an output needs, and the time as ``"time"``."""
        variables, steps = self.scheme.variables, self.residual.steps
        with collective(self.comm):
            given = dict(point) if isinstance(point, Mapping) else {}
            needed = {*self.parameters.names}
            for each in self.residual.output_integrands:
                leaves = [steps.items[x] for x in steps.under(each.fluxes)]
                needed |= {variables.names[key] for name, key, *_ in leaves if name == "variable"}
                if any(name == "field" and key[0] for name, key, *_ in leaves):
                    raise Error(
                        "An output holds an earlier state, which one solution does not give. Read "
                        "it from run.outputs."
                    )
            unused = {name: 0.0 for name in variables.names if name not in needed}
            values = variables.to_value(unused | given if given else point)
        check_same(self.comm, "points", values)
        owned = self.space.owned(solution)[:, None]
        others = np.zeros((len(owned), 1, self.scheme.slots - 1))
        return dict(zip(self.outputs, self.residual.outputs(values, owned, others)[0], strict=True))

    def moved(self, point: Points) -> AbstractContextManager[None]:
        [value] = self.value_of(point)
        return self.space.moved(np.pad(value, (0, len(self.scheme.variables) - len(value))))

    def __repr__(self) -> str:
        lines = [
            f"Problem: {self.size:,} unknowns on {self.comm.size} rank(s), a time loop",
            f"parameters: {self.parameters or 'none'}",
            f"steps of {self.step:g}, with {self.scheme.slots - 1} earlier state(s)",
            f"inputs: {self.input_ranges or 'none'}",
            f"outputs: {', '.join(self.outputs) or 'none'}",
        ]
        return "\n  ".join([*lines, *self.notes])

    # The rest serves the library's own layers.

    def between(self, scheme: Scheme) -> Self:
        """The problem whose boundary values hold over that scheme's range of the time."""
        if not self.space.is_interpolated:
            return self
        if (key := repr(list(scheme.variables))) not in self._ranges:
            other, (boundary, errors) = copy(self), self.residual.boundary_in(scheme.variables)
            other.scheme = replace(self.scheme, variables=scheme.variables)
            other.space = replace(self.space, boundary=boundary, is_interpolated=False)
            other.interpolation_error = max([self.interpolation_error, *errors])
            self._ranges = dict([*self._ranges.items()][-2:]) | {key: other}
        return self._ranges[key]

    def schedule(self, values: Array, times: ArrayLike, inputs: Inputs | None) -> Schedule:
        with collective(self.comm):
            found = self.scheme.schedule(values, times, inputs)
        check_same(self.comm, "times or signals", np.append(found.times, found.signals))
        return found

    def newton(self, solver: Mapping[str, Any]) -> FullNewton:
        return FullNewton(self.residual, self.metric, solver)

    def instance(self, variables: Array, others: Array) -> Instance:
        """One step's equations."""
        return Instance(variables, self.space.boundary.at(variables[None])[:, 0], others)

    def value_of(self, point: Points) -> Array:
        return value_of(self, point)

    def start_at(self, variables: Array) -> Array:
        """``(owned dofs, slots)``."""
        return self.shares(variables[None])[0] @ self.start

    def free_part(self, whole: Array) -> Array:
        return np.asfortranarray(whole[self.residual.constraints.free])

    def expand(self, free: Array, value: Array) -> Any:
        return self.space.expand(free, value)

    def whole(self, schedule: Schedule, step: int, free: Array) -> Array:
        """One step's solution on the owned dofs. The start need not meet the conditions."""
        variables, prolong = schedule.variables(step), self.residual.constraints.prolong
        if step:
            return (prolong(free[:, None]) + self.space.boundary.at(variables))[:, 0]
        start = self.start_at(variables[0])[:, :1]
        return (start + prolong(free[:, None] - self.free_part(start)))[:, 0]

    def solution(self, schedule: Schedule, steps: dict[int, tuple[float, Array]]) -> Any:
        """The user's solution: a sum of steps, given by their weights and free unknowns."""
        # In parallel, PETSc frees the objects that Python has dropped only when it is asked to.
        PETSc.garbage_cleanup(self.comm)
        whole = sum(weight * self.whole(schedule, at, free) for at, (weight, free) in steps.items())
        return self.space.functions(np.asarray(whole), schedule.variables(0)[0])

    def fingerprint(self, point: Array | None = None) -> Array:
        """At any one point of the parameters and inputs, so that the ranges have no say."""
        scheme, value = self.scheme, self.scheme.variables.draw(1, 0, Stream.FINGERPRINT)[0]
        if point is not None:
            value[: len(point)] = point
        if self._fingerprint[0] != value.tobytes():
            left, right = random_uniform(self.residual.dofs.numbering, 2, 0, Stream.FINGERPRINT).T
            # The solution's own values at the start may be those that an earlier loop has left.
            rows = [[left @ x, right @ x, abs(x).sum()] for x in self.start_at(value).T[1:]]
            numbers = [scheme.step, *scheme.delays.flat, *scheme.mixing(value[None]).flat]
            parts = [
                self.residual.fingerprint(value),
                blocks.total(self.comm, np.reshape(rows, (-1, 3))),
                np.array([[x, x, abs(x)] for x in numbers]),
            ]
            self._fingerprint = value.tobytes(), np.vstack(parts)
        return self._fingerprint[1]
