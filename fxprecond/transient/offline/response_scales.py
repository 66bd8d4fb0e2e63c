"""What ``tol`` is relative to on the contour: the sizes of the responses that signals draw."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates
from fxprecond.model.stacks import relative, solve_stack, squares
from fxprecond.steady.model.equations import ReducedSystem, Solved
from fxprecond.steady.offline.error_measure import ErrorMeasure
from fxprecond.transient.model.dynamics import CANCELLATION
from fxprecond.transient.offline.contour import Contour

#: This many vectors tell the size of a response well enough for a tolerance.
_ROUGH_SIZE = 48


def responses(system: ReducedSystem, points: Array, loads: int, size: int) -> Array:
    """Galerkin's solutions on ``size`` vectors, or 0. Each ``loads`` points share their matrix."""
    assert system.galerkin is not None
    operator, rhs = system.galerkin
    matrices = np.tensordot(system.theta(points[::loads]), operator[:, :size, :size], 1).mT
    given = (system.phi(points) @ rhs[:, :size]).reshape(len(matrices), loads, -1).mT
    with np.errstate(all="ignore"):
        solved = solve_stack(matrices, given).mT.reshape(len(points), -1)
    return np.nan_to_num(solved, posinf=0, neginf=0)


class ResponseScales:
    """For the ``system`` as it grows. Only ``refresh`` is collective.

    Attributes:
        start: The terms of the initial field in the first vectors.
        levels: The constant part of each field in each vector.
    """

    def __init__(self, contour: Contour, system: Callable[[], ReducedSystem]) -> None:
        self._contour, self._system, self._problem = contour, system, contour.problem.laplace
        self.start = np.zeros((0, 0))
        self.levels = np.zeros((0, self._problem.levels.vectors.shape[1]))
        self._floors: dict[bytes, float] = {}
        self._rough_size = _ROUGH_SIZE

    def refresh(self, basis: Array, held: int) -> None:
        """After the basis has grown. Its first ``held`` vectors hold the start."""
        comm, field = self._problem.comm, self._contour.problem.field.terms
        if not len(self.start) and field.shape[1]:
            # Not by the norm's product, in which a constant field cancels and loses digits.
            first = basis[:, :held].real
            gram, moments = (blocks.inner(comm, first, block) for block in (first, field))
            self.start = np.ascontiguousarray(np.linalg.solve(gram, moments).T)
        # With many loads, few vectors know nothing of some.
        self._rough_size = held + max(_ROUGH_SIZE, len(self._contour.switches) // 3)
        if len(self.levels) < self._rough_size:
            self._floors = {}
        self.levels = blocks.inner(comm, basis, self._problem.levels.vectors).real

    def __call__(self, points: Array, solved: Solved) -> Array:
        return self.at(points, solved.finer)

    def at(self, points: Array, coefficients: Array) -> Array:
        """Given the solutions at these points."""
        values, switches, s = self._contour.problem.timing.parts(points)
        # A floor is the same all along the band, and all along the rest of the contour.
        places = np.column_stack([values, switches, s.real > self._contour.shift])
        keys = [place.tobytes() for place in places]
        if new := {key: index for index, key in enumerate(keys) if key not in self._floors}:
            floors = self._contour.floors(points[list(new.values())], self._rough_sizes)
            self._floors |= dict(zip(new, floors.tolist(), strict=True))
        return np.maximum(self._sizes(points, coefficients), [self._floors[key] for key in keys])

    def _rough_sizes(self, points: Array) -> Array:
        values = self._contour.problem.timing.parts(points)[0]
        loads = len(points) if (values == values[0]).all() else 1
        return self._sizes(points, responses(self._system(), points, loads, self._rough_size))

    def _sizes(self, points: Array, coefficients: Array) -> Array:
        """The norms of responses, with the start in the constant channel, less constant parts."""
        system, problem = self._system(), self._contour.problem
        values, switches, _ = problem.timing.parts(points)
        whole, gamma = coefficients.copy(), system.gamma(points)
        if len(self.start):
            start = problem.field.coefficients(values) @ self.start
            whole[:, : start.shape[1]] += switches[:, -1:] * start
        norms = system.norms(gamma, whole)
        levels = whole @ self.levels[: whole.shape[1]] + gamma @ self._problem.levels.lifted.real
        varying = np.sqrt(np.maximum(norms**2 - squares(levels), 0))
        # A body that warms up evenly has nothing but a constant part.
        least = np.maximum(
            CANCELLATION * norms, 1e-3 * np.sqrt(squares(coefficients)) * (1 - switches[:, -1])
        )
        return np.nan_to_num(np.maximum(varying, least), posinf=0)


class ResponseMeasure(ErrorMeasure):
    def estimate(
        self, system: ReducedSystem, spread: Array, values: Array, slack: Array
    ) -> Estimates:
        """The estimates are relative to the scales too. At its own frequency, a response may be
        next to nothing."""
        found = super().estimate(system, spread, values, slack)
        with np.errstate(invalid="ignore"):
            errors = relative(found.excess * found.allowed, found.scales)
        return replace(found, relative=np.fmin(errors, found.relative))
