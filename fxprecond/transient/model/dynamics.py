"""A reduced system in the Laplace variable, read as one in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.quadratics import ReducedQuadratic
from fxprecond.transient.model.motion import Motion
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.trajectory import Trajectory

#: A mode may grow by e to this power during a run. The model is trained on Re s = 1 / duration,
#: and says nothing of what lies beyond that line.
_MOST_GROWTH = 1.0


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

    def motion(self, size: int) -> Motion:
        """Galerkin's equations on the first ``size`` vectors. May raise ``LinAlgError``."""
        matrices, loads = self._equations
        return Motion.of(matrices[:, :size, :size], loads[:, :size])

    def run(self, size: int, times: Array, signals: Array) -> Trajectory | None:
        """The change since the start, or None if the system is singular or unstable."""
        try:
            run = Trajectory(self.motion(size), times, signals, self.setting.timing.steady)
            is_sound = run.growth <= _MOST_GROWTH and np.isfinite(run.positions).all()
        except np.linalg.LinAlgError:
            return None
        return run if is_sound else None

    def is_stable(self) -> bool:
        """Whether a run of the whole duration would not fail."""
        times = np.array([0, self.setting.duration])
        return (
            self.run(self.system.size, times, np.ones((2, self.setting.timing.channels)))
            is not None
        )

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
