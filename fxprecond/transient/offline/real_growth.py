"""A model in time under construction: a real basis, from every input's complex snapshots."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.stacks import relative, solve_stack, squares
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize
from fxprecond.steady.offline.growth import Growth
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.real_modes import RealModes

#: This many vectors tell the size of a response well enough for a tolerance.
_ROUGH_SIZE = 48


class RealGrowth(Growth):
    """Every method is collective, but for ``response_sizes`` and ``scales``.

    Attributes:
        held: How many of the first vectors hold the start, which every answer needs.
        start: The terms of the initial field in those vectors.
    """

    def __init__(
        self,
        contour: Contour,
        problem: AffineProblem,
        pool: FactorPool,
        seed: int,
        *,
        galerkin: bool,
    ) -> None:
        super().__init__(problem, pool, seed, galerkin=galerkin)
        self.contour, self._modes, transient = contour, RealModes(problem), contour.problem
        # With the constant function in the basis, a steady state at 293 K has no error from it.
        ones = np.ones((len(transient.velocities), int(transient.timing.steady)))
        first = np.hstack([transient.field.terms, transient.velocities, ones])
        self._first = orthonormalize(problem, first[:, :0], first)[0].real
        self.held = self._first.shape[1]
        self.start = np.zeros((0, self.held))
        self._levels = np.zeros((0, problem.levels.vectors.shape[1]))
        self._floors: dict[bytes, float] = {}

    @property
    def size(self) -> int:
        return max(super().size, self.held)

    @property
    def batch(self) -> int:
        """A point gives two vectors for each channel. The more of them a step chooses from, the
        smaller the basis, which matters most when it is large."""
        return min(max(self.vectors // 14, 1), 8)

    def begin(self, value: Array) -> None:
        self._extend(np.repeat(value, self.held, axis=0), self._first)
        points, solutions = self._solve_all(value)
        self._take(value, solutions * relative(np.ones(len(points)), self.problem.norms(solutions)))
        self.add_factors(value)

    def add_factors(self, values: Array) -> None:
        super().add_factors(values)
        self._refresh()

    def _refresh(self) -> None:
        """What ``response_sizes`` needs, after the basis has grown."""
        if not len(self._levels):
            # Not by the norm's product, in which a constant field cancels and loses digits.
            first, field = self.basis[:, : self.held].real, self.contour.problem.field.terms
            gram, moments = (blocks.inner(self.problem.comm, first, b) for b in (first, field))
            self.start = np.ascontiguousarray(np.linalg.solve(gram, moments).T)
        if len(self._levels) < self.vectors:
            if len(self._levels) < self.held + _ROUGH_SIZE:
                self._floors = {}
            levels = blocks.inner(self.problem.comm, self.basis, self.problem.levels.vectors)
            self._levels = levels.real

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        system, count = self.system(), len(self.contour.switches)
        points = self.contour.siblings(values)
        solved = list(system.solve(points))
        coarse = np.nan_to_num(
            np.vstack([each.coefficients for each in solved]), posinf=0, neginf=0
        )
        scales = self.agreed(self.scales(points, np.vstack([each.finer for each in solved])))
        own = np.flatnonzero((points == np.repeat(values, count, axis=0)).all(axis=1))
        if count == 1 or self.solves.iterates:
            share = np.median(relative(allowed, scales[own])) if len(own) == len(values) else 0
            solutions = self.solves.snapshots(points, system, self.basis, share * scales)
        else:
            _, solutions = self._solve_all(values)
        errors = self.problem.norms(solutions - self.basis[:, : system.size] @ coarse.T)
        # Where the model knows nothing yet, the scale is no guide to a snapshot's size.
        weights = relative(np.ones(len(points)), np.fmax(scales, errors))
        self._take(values, solutions * weights)
        self._refresh()
        return self.agreed((errors * weights)[own] if len(own) else np.ones(1))

    def _solve_all(self, values: Array) -> tuple[Array, Array]:
        """Every channel's points and solutions, from one factorization at each of these points."""
        pool, held, found = self.pool, len(self.pool.factors), []
        for first in range(0, len(values), pool.groups):
            some = values[first : first + pool.groups]
            loads = [self.problem.rhs.at(self.contour.siblings(value[None])) for value in some]
            try:
                self.solves.direct(some, keep=len(some))
                solved = dict(pool.apply(pool.factors[held:], loads, converged=True))
            finally:
                pool.release(keep=held)
            found += [solved[index] for index in range(len(some))]
        return self.contour.siblings(values), np.hstack(found)

    def _take(self, values: Array, snapshots: Array) -> None:
        snapshots = np.nan_to_num(snapshots, posinf=0, neginf=0)
        modes = self._modes.take(self.basis, snapshots, max(self.vectors // 6, 8))
        self._extend(np.resize(values, (modes.shape[1], values.shape[1])), modes)

    def response_sizes(self, points: Array, coefficients: Array) -> Array:
        """The norms of responses, with the start in the constant channel, less constant parts."""
        system, problem = self.system(), self.contour.problem
        values, switches, _ = problem.timing.parts(points)
        whole, gamma = coefficients.copy(), system.gamma(points)
        if len(self.start):
            whole[:, : self.held] += (
                switches[:, -1:] * problem.field.coefficients(values) @ self.start
            )
        norms = system.norms(gamma, whole)
        levels = whole @ self._levels[: whole.shape[1]] + gamma @ self.problem.levels.lifted.real
        varying = np.sqrt(np.maximum(norms**2 - squares(levels), 0))
        # A body that warms up evenly has nothing but a constant part.
        least = np.maximum(
            1e-7 * norms, 1e-3 * np.sqrt(squares(coefficients)) * (1 - switches[:, -1])
        )
        return np.nan_to_num(np.maximum(varying, least), posinf=0)

    def scales(self, points: Array, coefficients: Array) -> Array:
        """What ``tol`` is relative to, given the solutions at these points."""
        keys = [point.tobytes() for point in points]
        if new := [index for index, key in enumerate(keys) if key not in self._floors]:
            floors = self.contour.floors(points[new], self._rough_sizes)
            self._floors |= dict(zip((keys[index] for index in new), floors.tolist(), strict=True))
        return np.maximum(
            self.response_sizes(points, coefficients), [self._floors[key] for key in keys]
        )

    def _rough_sizes(self, points: Array) -> Array:
        system, size = self.system(), self.held + _ROUGH_SIZE
        assert system.galerkin is not None
        operator, rhs = system.galerkin
        matrices = np.tensordot(system.theta(points), operator[:, :size, :size], 1).mT
        with np.errstate(all="ignore"):
            solved = solve_stack(matrices, (system.phi(points) @ rhs[:, :size])[..., None])
            return self.response_sizes(points, solved[..., 0])
