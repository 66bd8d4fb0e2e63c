"""The script's own loop, with a factorization that is held over many steps."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.nonlinear.problem.full_newton import FullNewton, Instance
from fxprecond.stepping.model.broyden import LEAST, ROUND_OFF, broyden
from fxprecond.stepping.model.scheme import Schedule
from fxprecond.stepping.model.stepper import STILL
from fxprecond.stepping.problem.stepped import Stepped

#: Assembling and factorizing a Jacobian costs about this many corrections, at least and at most.
_REFRESH = (8, 40)
#: The relative error of a solve with a factor that is not exact.
_FORCING = 1e-2


class FullStep(NamedTuple):
    """The start is step 0."""

    step: int
    variables: Array
    states: Array  # (owned dofs, slots), as this step's equations had them
    scale: float  # as ``Stepper.scales``


#: From a step, its variables, its earlier states, and the scale and norm so far: its solution.
type _Solve = Callable[[int, Array, Array, float, float], Array]


def _steps(problem: Stepped, schedule: Schedule, solve: _Solve) -> Iterator[FullStep]:
    metric, states = problem.metric, problem.start_at(schedule.variables(0)[0])
    offset, others = blocks.inner(problem.comm, metric.levels, states[:, 0]), states[:, 1:]
    peak = spread = 0.0
    for step in range(len(schedule.grid)):
        [variables] = schedule.variables(step)
        if step:
            with np.errstate(all="ignore"):
                solution = solve(step, variables, others, min(peak, spread), peak)
            states = np.column_stack([solution, others])
            others = states @ problem.scheme.mixing(variables[None])[0].T
        images = np.hstack([metric.times(states[:, :1]), metric.levels])
        square, *level = blocks.inner(problem.comm, images, states[:, 0])
        varying = max(square + offset @ (offset - 2 * np.array(level)), 1e-14 * abs(square))
        peak, spread = max(peak, abs(square) ** 0.5), max(spread, varying**0.5)
        yield FullStep(step, variables, states, min(peak, spread))


def given_steps(
    problem: Stepped, schedule: Schedule, solutions: Iterator[Any]
) -> Iterator[FullStep]:
    """One run, whose steps the user's own loop solves. Collective."""

    def solve(step: int, *_: Any) -> Array:
        with collective(problem.comm):
            if (solution := next(solutions, None)) is None:
                raise Error(
                    f"solve must yield the solution after each of {len(schedule.grid) - 1} steps, "
                    f"and has stopped after {step - 1}. Lengthen its loop, or give times=."
                )
        return problem.space.owned(solution)

    return _steps(problem, schedule, solve)


def full_steps(
    problem: Stepped, newton: FullNewton, schedule: Schedule, accuracy: float
) -> Iterator[FullStep]:
    """One run, to ``broyden``'s accuracy. A failed step raises ``SingularError``. Collective."""
    start = problem.free_part(problem.start_at(schedule.variables(0)[0]))[:, 0]
    return _steps(problem, schedule, _StepSolver(problem, newton, start, accuracy))


class _StepSolver:
    def __init__(self, problem: Stepped, newton: FullNewton, start: Array, accuracy: float) -> None:
        self._problem, self._newton, self._accuracy = problem, newton, accuracy
        #: The corrections that may yet be spent, beyond the least, before a new factor is made.
        self._last, self._before, self._credit = start, start, 0.0

    def __call__(
        self, step: int, variables: Array, others: Array, scale: float, peak: float
    ) -> Array:
        newton, instance, last = self._newton, self._problem.instance(variables, others), self._last
        floor = float(np.hypot(STILL * self._accuracy * scale, ROUND_OFF * peak))
        found = self._quickly(instance, 2 * last - self._before if step > 2 else last, floor, scale)
        if found is None:
            self._credit, rtol = 0, max(0.1 * self._accuracy, 1e-11)
            found = newton.solve(instance, last, rtol=rtol, atol=floor)
        if found is None:
            raise SingularError(
                f"The time loop has no solution at step {step}, where "
                f"{self._problem.scheme.variables.describe(variables)}: {newton.cause}. Check that "
                "your own loop runs there; a shorter step or narrower ranges may help."
            )
        self._before, self._last = last, found
        return newton.whole(instance, found)[:, 0]

    def _quickly(
        self, instance: Instance, guess: Array, floor: float, scale: float
    ) -> Array | None:
        newton, metric = self._newton, self._problem.metric

        def correction(x: Array, _: Array) -> Array:
            defect = newton.defect(instance, x[0])
            return np.nan * x if defect is None else newton.jacobians.solve(defect, _FORCING)[None]

        def inner(left: Array, right: Array) -> Array:
            return blocks.column_inner(
                metric.comm, left.T, blocks.multiply(metric.product, right.T)
            )

        try:
            if self._credit <= 0:
                newton.linearize(instance, guess)
                newton.jacobians.hold()
                pool = newton.jacobians.pool
                cost = pool.factor_work / (pool.apply_work + pool.product_work)
                self._credit = np.clip(cost, *_REFRESH)
            given = guess[None], np.zeros(1, int), self._accuracy, np.array([floor**2])
            [found], [count] = broyden(correction, *given, np.array([scale]), inner)
        except SingularError:
            return None
        self._credit -= max(count - LEAST, 0)
        return metric.without_null(found) if count else None
