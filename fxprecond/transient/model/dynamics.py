"""A reduced system in the Laplace variable, read as one in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.quadratics import ReducedQuadratic
from fxprecond.transient.model.motion import Motion, Reading
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.trajectory import Stretch, Trajectory

#: A mode may grow by e to this power during a run. The model is trained on Re s = 1 / duration,
#: and says nothing of what lies beyond that line.
MOST_GROWTH = 1.0
#: A difference of squares leaves this much noise in a norm.
CANCELLATION = 1e-7


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The reduced equations at one point ``(parameters,)``."""

    system: ReducedSystem
    setting: Setting
    value: Array

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """Those of the operator's terms and of the load's, for each order of derivative."""
        timing = self.setting.timing
        points = timing.each_channel(self.value)
        return (
            timing.operator_weights(self.system.theta(points)),
            timing.load_weights(self.system.phi(points)),
        )

    @cached_property
    def _equations(self) -> tuple[Array, Array]:
        assert self.system.galerkin is not None
        operator, rhs = self.system.galerkin
        return np.tensordot(self.weights[0], operator.real, 1).mT, rhs.real.T @ self.weights[1]

    def motion(self, size: int, times: Array | None = None) -> Motion:
        """Galerkin's equations on the first ``size`` vectors, for a run at these times, or by
        default of the whole duration. May raise ``LinAlgError``."""
        (matrices, loads), setting = self._equations, self.setting
        with np.errstate(all="ignore"):
            return Motion.of(
                matrices[:, :size, :size],
                loads[:, :size],
                np.array([0, setting.duration]) if times is None else times,
                algebraic=setting.timing.algebraic,
            )

    def run(self, size: int, times: Array, signals: Array) -> Trajectory | None:
        """The change since the start, or None if the system is singular or unstable."""
        steady = self.setting.timing.steady
        try:
            run = Trajectory(self.motion(size, times), times, signals, steady=steady)
        except np.linalg.LinAlgError:
            return None
        return run if run.growth <= MOST_GROWTH else None

    def is_stable(self, size: int) -> bool:
        """Whether a run of the whole duration would not fail."""
        times = np.array([0, self.setting.duration])
        return self.run(size, times, np.ones((2, self.setting.timing.channels))) is not None

    def coefficients(self, positions: Array) -> Array:
        """The solution's, from those of its change."""
        if not len(self.setting.shares):
            return positions
        return positions + self.setting.start_at(self.value[None], positions.shape[-1])[0]

    def points(self, signals: Array) -> Array:
        """The stationary points whose outputs and boundary values are those at these signals."""
        return self.setting.timing.points(self.value, signals)

    def norms(self, signals: Array, coefficients: Array) -> Array:
        return self.system.norms(self.system.gamma(self.points(signals)).real, coefficients)

    def offset(self, signals: Array, coefficients: Array) -> Array:
        """The constant part of each field, in orthonormal coordinates."""
        levels, gamma = self.setting.levels, self.system.gamma(self.points(signals)).real
        lifts = gamma.shape[1]
        return gamma @ levels[:lifts] + coefficients @ levels[lifts:][: coefficients.shape[-1]]

    def less_offset(
        self, signals: Array, coefficients: Array, norms: Array, offset: Array
    ) -> Array:
        """The ``norms`` of these solutions, once an ``offset`` is taken from them."""
        own = self.offset(signals, coefficients)
        return less_offset(norms, own, offset)

    def by_output(self, signals: Array, terms: Array) -> Array:
        """Sum ``(instants, output terms)`` to ``(instants, outputs)``, with their coefficients."""
        points, first = self.points(signals), 0
        total = np.empty((len(terms), len(self.system.outputs)))
        for index, shares in enumerate(self.system.outputs.values()):
            some = terms[:, first : (first := first + len(shares))]
            total[:, index] = np.vecdot(shares(points).real, some)
        return total

    def outputs(self, signals: Array, coefficients: Array) -> Array:
        """``(instants, outputs)``, for coefficients of as many vectors as there are given."""
        system, size = self.system, coefficients.shape[1]
        terms = coefficients @ system.functionals[:size].real + system.constants.real
        total = self.by_output(signals, terms)
        for index, quadratic, shares, state in self._quadratics(signals, coefficients):
            for share, matrix in zip(shares.T, quadratic.matrices.real, strict=True):
                total[:, index] += share * np.vecdot(state @ matrix, state)
        return total

    def outputs_in(self, run: Trajectory, stretch: Stretch) -> Array:
        """``outputs`` through a stretch. Linear ones need no coefficients, which saves a third."""
        system, signals = self.system, run.signals[stretch.some]
        if system.quadratics:
            return self.outputs(signals, self.coefficients(run.positions(stretch)))
        rows = system.functionals[: system.size].real.T
        start = rows @ self.coefficients(np.zeros(system.size)) + system.constants.real
        return self.by_output(signals, run.positions(stretch, rows) + start)

    def reading(self, motion: Motion, names: Sequence[str]) -> Reading:
        """These linear outputs, less their constant parts."""
        system, channels = self.system, self.setting.timing.channels
        rows = [list(system.outputs).index(name) for name in names]
        rest = np.zeros((motion.size, channels))
        sensing = self.by_output(rest, system.functionals[: motion.size].real).T[rows]
        switches = np.diag(np.arange(channels) < channels - 1).astype(float)
        direct = self.outputs(switches, np.zeros((channels, 0))).T[rows]
        reading = motion.position.mapped(sensing)
        reading.on_signals[0] += direct - direct[:, -1:]
        return reading

    def cancelled(self, signals: Array, coefficients: Array) -> Array:
        """The round-off of the sums in the quadratic ones of ``outputs``."""
        total = np.zeros((len(signals), len(self.system.outputs)))
        for index, quadratic, shares, state in self._quadratics(signals, coefficients):
            total[:, index] = quadratic.round_off(shares, state)
        return total

    def _quadratics(
        self, signals: Array, coefficients: Array
    ) -> Iterator[tuple[int, ReducedQuadratic, Array, Array]]:
        """Each quadratic output's place and terms, and its ψ and z at each instant."""
        system = self.system
        for name, whole in system.quadratics.items():
            points = self.points(signals)
            yield (
                list(system.outputs).index(name),
                whole.truncated(system.vectors, coefficients.shape[1]),
                whole.coefficients(points).real,
                np.hstack([coefficients, system.gamma(points).real]),
            )


def less_offset(norms: Array, own: Array, offset: Array) -> Array:
    """``‖u − K offset‖``, from ``‖u‖`` and ``own = Kᵀ R u``, for the constant functions K."""
    remaining = norms**2 - np.vecdot(2 * own - offset, offset)
    return np.sqrt(np.maximum(remaining, (CANCELLATION * norms) ** 2))
