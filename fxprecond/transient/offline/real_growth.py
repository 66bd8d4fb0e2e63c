"""A model in time under construction: a real basis, from every input's complex snapshots."""

import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import scipy.linalg

from fxprecond.algebra.collective import share_out
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.model.stacks import relative
from fxprecond.problem.basis import orthonormalize
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.steady.offline.growth import Growth
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.ringing import has_light_modes
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.real_modes import RealModes
from fxprecond.transient.offline.response_scales import ResponseScales, responses

#: A step takes the modes that are at least this share of the greatest. Those for a start or for
#: stability come from few snapshots, each made for the purpose.
_SHARE, _SHARE_OF_TRIALS = 0.5, 0.05
#: With more loads than this, one point's snapshots fill a step.
MANY_LOADS = 16


class RealGrowth(Growth):
    """Every method is collective.

    Attributes:
        held: How many of the first vectors hold the start, which every answer needs.
        scales: What ``tol`` is relative to.
    """

    def __init__(self, contour: Contour, pool: FactorPool, seed: int) -> None:
        transient, structure = contour.problem, contour.problem.structure
        super().__init__(transient.laplace, pool, seed, galerkin=True)
        self.contour, self._typical = contour, transient.parameters.draw(1, 0, Stream.START)[0]
        units = transient.units(self._typical, self._real_shift)
        self._modes = RealModes(structure, units, _SHARE)
        self._trial_modes = RealModes(structure, units, _SHARE_OF_TRIALS)
        first = structure.whole_space() if structure.needs_whole_space else self._start_vectors()
        self._first = orthonormalize(self.problem, first[:, :0], first)[0].real
        self.held = self._first.shape[1]
        self.scales = ResponseScales(contour, self.system)
        self._are_positions = np.zeros(0, bool)
        self._rings = contour.oscillates

    @property
    def _real_shift(self) -> float:
        return max(self.contour.top, self.contour.shift)

    def _start_vectors(self) -> Array:
        transient, structure = self.contour.problem, self.contour.problem.structure
        # With the constant function in the basis, a steady state at 293 K has no error from it.
        ones = np.ones((len(transient.velocities), int(transient.timing.steady)))
        whole = np.hstack([transient.field.terms, transient.velocities, ones])
        with self._inverse(self._typical) as solve:
            found = [
                structure.completed(field, part[:, self.problem.norms(part) > 0], solve)
                for field, parts in enumerate(structure.parts(whole) if whole.shape[1] else [])
                for part in parts
            ]
        return np.hstack([whole[:, :0], *found])

    @contextmanager
    def _inverse(self, value: Array) -> Iterator[Callable[[Array], Array]]:
        """At these parameters and a real s. It is factorized only if it is used."""
        pool, timing, held = self.pool, self.contour.problem.timing, len(self.pool.factors)

        def solve(loads: Array) -> Array:
            if len(pool.factors) == held:
                pool.solve(timing.points(value, np.ones(timing.channels), self._real_shift), keep=1)
            [(_, solved)] = pool.apply(pool.factors[held:], [loads], converged=True)
            return solved.real

        try:
            yield solve
        finally:
            pool.release(keep=held)

    def loop_seconds(self, value: Array, steps: int) -> float:
        """What so many implicit steps would take on one factor, from the time of a few."""
        load = self.basis[:, :1].real
        with self._inverse(value) as solve:
            first, *others = timeit.repeat(lambda: solve(load), number=1, repeat=4)
        return first + steps * min(others)

    @property
    def size(self) -> int:
        return self._whole_pairs(max(super().size, self.held))

    def snapped(self, sizes: Sizes) -> Sizes:
        """With the start, and no position without its velocity, which would be undetermined."""
        answer = self._whole_pairs(max(sizes.answer, self.held))
        return Sizes(answer, max(self._whole_pairs(sum(sizes)) - answer, 0))

    def _whole_pairs(self, count: int) -> int:
        return count + int(0 < count < len(self._are_positions) and self._are_positions[count - 1])

    def system(self, sizes: Sizes | None = None) -> ReducedSystem:
        system = super().system(sizes and self.snapped(sizes))
        if self.held == self.problem.size and _is_graded(system):
            return replace(system, magnitudes=0 * system.magnitudes)
        return system

    def real_system(self, sizes: Sizes | None = None) -> ReducedSystem:
        """The greedy keeps everything in complex arrays, of which only P's terms need to be."""

        def real(array: Array) -> Array:
            return np.ascontiguousarray(array.real)

        system = self.system(sizes)
        assert system.galerkin is not None
        names = ("functionals", "constants", "coupling", "gram", "sketched")
        quadratics = {
            n: replace(q, matrices=real(q.matrices)) for n, q in system.quadratics.items()
        }
        return replace(
            system,
            galerkin=Galerkin(*map(real, system.galerkin)),
            quadratics=quadratics,
            **{name: real(getattr(system, name)) for name in names},  # type: ignore[arg-type]
        )

    def setting(self) -> Setting:
        contour = self.contour
        return Setting(
            timing=contour.problem.timing,
            duration=contour.duration,
            max_frequency=contour.max_frequency,
            shares=contour.problem.field.coefficients,
            start=self.scales.start,
            levels=np.vstack([self.problem.levels.lifted.real, self.scales.levels]),
            rings=self._rings,
        )

    def listen(self, values: Array) -> None:
        """Find out whether a system of first order rings at these parameters, as a circuit may."""
        system, setting = self.real_system(), self.setting()
        trials = (Dynamics(system, setting, value) for value in values)
        self._rings = self.agreed(self._rings or any(map(has_light_modes, trials)))

    @property
    def batch(self) -> int:
        """A point gives two vectors for each channel. The more of them a step chooses from, the
        smaller the basis, which matters most when it is large."""
        is_full = len(self.contour.switches) > MANY_LOADS
        return 1 if is_full else min(max(self.vectors // 14, 1), 8)

    def begin(self, value: Array) -> None:
        self._extend(np.repeat(value, self.held, axis=0), self._first)
        if self.held < self.problem.size:
            solutions = self._solve_all(value)
            weights = relative(np.ones(solutions.shape[1]), self.problem.norms(solutions))
            self._take(self._modes, value, solutions * weights)
        self.add_factors(value)

    def complete(self) -> None:
        """Answer with the whole space. It replaces the basis, whose vectors mix the scales."""
        units = self.contour.problem.structure.whole_space()
        basis = orthonormalize(self.problem, units[:, :0], units)[0]
        self.held, self.scales = basis.shape[1], ResponseScales(self.contour, self.system)
        self.snapshots = np.repeat(self.snapshots[:1], self.held, axis=0)
        self._are_positions = np.zeros(0, bool)
        self.project(galerkin=True, factors=self.factors[:1], basis=basis)

    def add_factors(self, values: Array) -> None:
        super().add_factors(values)
        self._refresh()

    def _refresh(self) -> None:
        if len(self._are_positions) < self.vectors:
            self._are_positions = self.contour.problem.structure.are_positions(self.basis)
            self.scales.refresh(self.basis, self.held)

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        system, count = self.system(), len(self.contour.switches)
        points = self.contour.siblings(values)
        coarse, finer = (responses(system, points, count, n) for n in (system.size, system.vectors))
        scales = self.agreed(self.scales.at(points, finer))
        own = np.flatnonzero((points == np.repeat(values, count, axis=0)).all(axis=1))
        share = np.median(relative(allowed, scales[own])) if len(own) == len(values) else 0
        if count == 1 or self.solves.iterates:
            solutions = self.solves.snapshots(points, system, self.basis, share * scales)
        else:
            solutions = self._solve_all(values)
        errors = self.problem.norms(solutions - self.basis[:, : system.size] @ coarse.T)
        # Where the model knows nothing yet, the scale is no guide to a snapshot's size.
        weights = relative(np.ones(len(points)), np.fmax(scales, errors))
        enough = share if count > MANY_LOADS and share else np.inf
        self._take(self._modes, values, solutions * weights, enough)
        return self.agreed((errors * weights)[own] if len(own) else np.ones(1))

    def hardest_loads(self, values: Array) -> Array:
        """These points, each with the load for which the spare vectors change the answer most."""
        system, count = self.system(), len(self.contour.switches)

        def hardest(value: Array) -> Array:
            points = self.contour.siblings(value[None])
            step = responses(system, points, count, system.vectors)
            scales = self.scales.at(points, step)
            step[:, : system.size] -= responses(system, points, count, system.size)
            return points[relative(np.linalg.norm(step, axis=1), scales).argmax()]

        return share_out(self.problem.comm, lambda some: np.array(list(map(hardest, some))), values)

    def add_directions(self, points: Array, solutions: Array) -> bool:
        """From other solves than the contour's. Returns whether the basis has grown."""
        before, weights = (
            self.vectors,
            relative(np.ones(len(points)), self.problem.norms(solutions)),
        )
        self._take(self._trial_modes, points, solutions * weights)
        return self.vectors > before

    def _solve_all(self, values: Array) -> Array:
        """Every channel's solutions, from one factorization at each of these points."""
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
        return np.hstack(found)

    def _take(
        self, modes: RealModes, values: Array, snapshots: Array, enough: float = np.inf
    ) -> None:
        most = max(self.vectors // 6, 8, len(self.contour.switches) // 4)
        with self._inverse(self.contour.problem.timing.parts(values)[0][0]) as solve:
            vectors = modes.take(self.basis, snapshots, most, solve, enough)
        self._extend(np.resize(values, (vectors.shape[1], values.shape[1])), vectors)
        self._refresh()


def _is_graded(system: ReducedSystem) -> bool:
    """As a filter's companion form is. Its diagonal tells nothing of its round-off, which in a
    basis of unit vectors is only that of each entry."""
    assert system.galerkin is not None
    sizes = abs(system.galerkin.operator).sum(axis=0)
    if not sizes.size:
        return False
    units = scipy.linalg.lapack.dgebal(sizes, scale=1, permute=0)[3]
    return bool(units.max() > 1e6 * units.min())
