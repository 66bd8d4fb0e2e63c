"""How a stationary problem in the Laplace variable s stands for a problem in time."""

from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Timing:
    """``Σ_k θ_k(ξ) A_k x^(d_k) = Σ_j b_j (d/dt)^(e_j) φ_j(ξ, w)`` for the change x since the start.

    The *channels* w are the inputs, and then the constant 1 that drives whatever does not vary.
    A point of the stationary problem is ``(ξ, w, Re s, Im s)``, and its coefficients are
    ``θ_k s^d_k`` and ``φ_j s^e_j``.
    """

    inputs: tuple[str, ...]
    operator_orders: tuple[int, ...]  # d
    load_orders: tuple[int, ...]  # e
    steady: bool  # whether a run starts from the steady state of its first inputs
    algebraic: bool  # whether the mass is singular, so that some unknowns only follow the others

    @property
    def order(self) -> int:
        return max(self.operator_orders)

    @property
    def channels(self) -> int:
        return len(self.inputs) + 1

    @property
    def listed(self) -> str:
        """The inputs' names, or the first and last of many."""
        names = (
            self.inputs if len(self.inputs) <= 12 else (*self.inputs[:6], "...", self.inputs[-1])
        )
        return ", ".join(names) or "none"

    def points(self, values: Array, signals: Array, s: Array | complex = 1) -> Array:
        """Points of the stationary problem. The arguments' leading axes broadcast."""
        shape = np.broadcast_shapes(values.shape[:-1], signals.shape[:-1], np.shape(s))
        count = values.shape[-1]
        points = np.empty((*shape, count + self.channels + 2))
        points[..., :count], points[..., count:-2] = values, signals
        points[..., -2], points[..., -1] = np.real(s), np.imag(s)
        return points.reshape(-1, points.shape[-1])

    def parts(self, points: Array) -> tuple[Array, Array, Array]:
        """The reverse of ``points``."""
        count = points.shape[1] - self.channels - 2
        return points[:, :count], points[:, count:-2], points[:, -2] + 1j * points[:, -1]

    @staticmethod
    def real_point(point: Array) -> Array:
        """One point as ``(ξ, inputs, s)``, which the solution's space knows, with s = 1."""
        return np.append(point[:-3], 1)

    def each_channel(self, value: Array) -> Array:
        """The points at s = 1 with one channel on, where coefficients are those in time."""
        return self.points(value, np.eye(self.channels))

    def is_linear(self, shares: Coefficients, on_solution: Array, parameters: Parameters) -> bool:
        """Whether an output with these coefficients is linear in the inputs, and they multiply
        none of its terms that are ``on_solution``."""
        signals = np.ones((3, self.channels))
        signals[:2, :-1] = np.random.default_rng(0).normal(size=(2, len(self.inputs)))
        signals[2] = 3 * signals[0] - 2 * signals[1]
        a, b, c = (shares.unchecked(self.points(parameters.draw(3, 0), w)) for w in signals)
        gaps = np.where(on_solution, abs(a - b), abs(3 * a - 2 * b - c))
        return bool((gaps <= 1e-9 * (abs(a) + abs(b))).all())

    def operator_weights(self, theta: Array) -> Array:
        """From the coefficients at ``each_channel``, the terms' weights ``(orders, terms)``."""
        return (np.arange(self.order + 1)[:, None] == self.operator_orders) * theta[0].real

    def load_weights(self, phi: Array) -> Array:
        """Likewise for the load: ``(orders, terms, channels)``."""
        return (np.arange(self.order + 1)[:, None] == self.load_orders)[:, :, None] * phi.real.T
