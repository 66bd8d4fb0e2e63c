"""Full solves by PETSc's SNES.

Its line search is Deuflhard's: a step is halved until the *correction*, the step that the same
Jacobian would take next, is the shorter. Unlike the residual's norm, that is blind to the units of
the equations, and lets a slender body turn although its strains rise on the way.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.model.newton import CONTRACTION, HALVINGS, ITERATIONS
from fxprecond.nonlinear.problem.jacobians import Jacobians
from fxprecond.nonlinear.problem.metric import Metric

RTOL = 1e-10
#: The relative errors of the linear solves for a step, and for its correction.
_FORCING = (1e-3, 3e-2)
#: Steps that do not shrink, and are under this share of the solution, are round-off.
_STAGNATION = 1e-8


@dataclass(frozen=True, eq=False)
class Instance:
    """The equations ``Tᵀ F(T x + lifted; value, others) = load``."""

    value: Array  # (variables,)
    lifted: Array  # (owned dofs,)
    others: Array | None = None  # (owned dofs, slots − 1)
    load: Array | float = 0.0


class FullNewton:
    """Every method is collective. ``solver`` holds ``FactorPool``'s options.

    Attributes:
        cause: Why the last solve failed.
    """

    def __init__(self, residual: Residual, metric: Metric, solver: Mapping[str, Any]) -> None:
        self.residual, self.metric, self.comm = residual, metric, residual.comm
        self.jacobians = Jacobians(residual, metric, solver)
        self.cause = ""

    def instance(self, value: Array, others: Array | None = None) -> Instance:
        """The problem itself, at one point ``(variables,)``."""
        return Instance(value, self.residual.space.boundary.at(value[None])[:, 0], others)

    def whole(self, instance: Instance, free: Array) -> Array:
        """A column on all dofs."""
        return self.residual.constraints.prolong(free[:, None]) + instance.lifted[:, None]

    def _set(self, instance: Instance, free: Array) -> None:
        others = [] if instance.others is None else [instance.others]
        self.residual.assembler.set(
            instance.value, np.hstack([self.whole(instance, free), *others])
        )

    def defect(self, instance: Instance, free: Array) -> Array | None:
        """The residual, if it is finite."""
        self._set(instance, free)
        found = self.residual.assembler.residual() - instance.load
        return found if np.isfinite(blocks.column_norms(self.comm, found[:, None])) else None

    def linearize(self, instance: Instance, free: Array) -> None:
        """Make this the latest of the ``jacobians``."""
        self._set(instance, free)
        if not self.jacobians.assemble(instance.value):
            raise SingularError("the Jacobian is not finite")

    def solve(
        self,
        instance: Instance,
        guess: Array,
        *,
        rtol: float = RTOL,
        atol: float = 0.0,
        iterations: int = ITERATIONS,
        halvings: int = HALVINGS,
    ) -> Array | None:
        """The free unknowns, or None if Newton's method fails from this ``guess``.

        It stops at a correction under ``atol``, or ``rtol`` of the solution less its constant part.
        With no ``halvings`` it takes whole steps, as long as they keep under an earlier one.
        """
        search = _Search(self, instance, rtol, atol, halvings)
        x = blocks.as_vector(self.comm, self.metric.without_null(guess))
        defect, sizes = x.duplicate(), (x.getSizes(),) * 2
        shell = PETSc.Mat().createPython(sizes, comm=self.comm)
        snes = PETSc.SNES().create(self.comm)
        try:
            snes.setType("newtonls")
            snes.setFunction(search.function, defect)
            snes.setJacobian(lambda *_: None, shell)
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(search)
            snes.getLineSearch().setType("none")
            snes.setLineSearchPreCheck(search.damp)
            snes.setConvergenceTest(search.verdict)
            snes.setTolerances(max_it=iterations)
            with np.errstate(all="ignore"):
                snes.solve(None, x)
            found = x.array_r.copy()
        finally:
            for each in (snes, shell, defect, x):
                each.destroy()
        if search.error is not None:
            raise search.error
        self.cause = search.cause or f"{iterations} steps did not converge"
        return found if search.converged else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.jacobians.destroy()


class _Search:
    """The callbacks of one solve. An exception must not pass through PETSc, so they keep it."""

    def __init__(
        self, newton: FullNewton, instance: Instance, rtol: float, atol: float, halvings: int
    ) -> None:
        self._newton, self._instance = newton, instance
        self._rtol, self._atol, self._halvings = rtol, atol, halvings
        self._x, self._longest = np.empty(0), 0.0
        self._lengths: list[float] = []
        self.converged, self.cause = False, ""
        self.error: Error | None = None

    def function(self, _: PETSc.SNES, x: PETSc.Vec, defect: PETSc.Vec) -> None:
        self._x, found = x.array_r.copy(), None
        if not (self.converged or self.cause):
            found = self._newton.defect(self._instance, self._x)
            self.cause = "the residual is not finite" * (found is None)
        defect.array[:] = 0 if found is None else found

    def verdict(self, *_: object) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if self.cause:
            return reasons.DIVERGED_LINE_SEARCH
        return reasons.CONVERGED_SNORM_RELATIVE if self.converged else reasons.ITERATING

    def _fail(self, error: Error) -> None:
        self.cause = "the Jacobian is singular or not finite"
        self.error = None if isinstance(error, SingularError) else error

    def apply(self, _: PETSc.PC, defect: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array[:] = 0
        try:
            self._newton.linearize(self._instance, self._x)
            step.array[:] = self._newton.jacobians.solve(defect.array_r.copy(), _FORCING[0])
        except Error as error:
            self._fail(error)

    def damp(self, _: PETSc.Vec, step: PETSc.Vec) -> bool:
        try:
            if not self.cause:
                step.array[:] = self._damped(step.array_r.copy())
        except Error as error:
            self._fail(error)
        return True

    def _is_bold(self, length: float) -> bool:
        """Whether to take a whole step, whatever its correction.

        A slender body that turns is stretched by every other step, and its correction is then far
        too long. Asked for short ones, the continuation of `rubber` takes hundreds of steps.
        """
        self._lengths.append(length)
        *earlier, _ = self._lengths[-4:]
        return not self._halvings and (len(earlier) < 3 or length < max(earlier))

    def _damped(self, step: Array) -> Array:
        newton, metric = self._newton, self._newton.metric
        length = metric.norm(step)
        [norm], [scale] = metric.sizes(newton.whole(self._instance, self._x - step))
        self._longest, is_bold = max(self._longest, length), self._is_bold(length)
        goal = max(self._atol, self._rtol * scale, 1e-14 * max(norm, self._longest))
        if length <= goal:
            self.converged = True
            return step
        for halving in range(self._halvings + 1):
            shorter = step / 2**halving
            if (defect := newton.defect(self._instance, self._x - shorter)) is None:
                continue
            correction = newton.jacobians.solve(defect, _FORCING[1])
            rest = metric.norm(correction)
            if not halving and rest <= CONTRACTION * length:
                self.converged = rest <= goal
                return step + correction
            if length <= _STAGNATION * norm:
                self.converged = True
            if rest < length or is_bold or self.converged:
                return shorter
        self.cause = "no step along Newton's direction came nearer to a solution"
        return 0 * step
