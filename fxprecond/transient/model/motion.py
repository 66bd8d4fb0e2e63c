"""A small dense system in time, as a state that is continuous and readings of it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.transient.model.first_order import FirstOrder, by_mass, by_splitting
from fxprecond.transient.model.integrator import Integrator

#: Modes are instant above a rate between these, in units of 1/span. Integrating a rate leaves
#: round-off in proportion to it in the slow modes.
QUICKEST = 1e8, 1e10
#: Between those, a mode must decay by e to this power within the shortest step to be instant.
_DECAYED = 100


class Reading(NamedTuple):
    """A linear function of the state z and of the signals."""

    on_state: Array  # (rows, states)
    on_signals: Array  # on w, w' and w'': (3, rows, channels)
    on_jump: Array  # on the jump that w has just made: (rows, channels)

    def mapped(self, matrix: Array) -> "Reading":
        return Reading(*(matrix @ part for part in self))


@dataclass(frozen=True, eq=False)
class Motion:
    """``Σ_d M_d x^(d) = Σ_d f_d w^(d)``, as ``z' = F z + G w`` and ``x = X z + D_0 w + D_1 w'``.

    Boundary values bring the derivatives of w into the load. The state z is shifted so that it
    needs none of them, and stays continuous where w jumps or bends.
    """

    matrices: Array  # M: (order + 1, size, size)
    loads: Array  # f: (order + 1, size, channels)
    algebraic: bool  # whether the full system's mass is singular
    integrator: Integrator  # F and G
    position: Reading  # x

    @classmethod
    def of(cls, matrices: Array, loads: Array, times: Array, *, algebraic: bool) -> Self:
        """For a run at these times. Raises ``LinAlgError`` if the system is singular."""
        quickest = quickest_rate(times)
        form = None if algebraic else _unless_stiff(matrices, loads, quickest)
        is_split = form is None
        matrix, drives, shapes, instant = form or by_splitting(matrices, loads, quickest)
        # With y = z + shift w + drives[2] w', no derivative of w is left in the equation.
        bend = drives[2] if len(drives) == 3 else 0 * drives[0]
        shift = drives[1] + matrix @ bend
        direct = np.array([shapes @ shift + instant[0], shapes @ bend + instant[1], 0 * instant[0]])
        lag = 0 * instant[0]
        if is_split and not algebraic:  # at a jump itself, the quick modes have yet to move
            lag = np.linalg.lstsq(matrices[-1], loads[-1], rcond=1e-10)[0] - direct[0]
        integrator = Integrator(matrix, drives[0] + matrix @ shift)
        return cls(matrices, loads, algebraic, integrator, Reading(shapes, direct, lag))

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    def derivative(self, reading: Reading, order: int = 1) -> Reading:
        """In time, between the signals' corners."""
        for _ in range(order):
            on_state, on_signals, on_jump = reading
            on_signals = np.array([on_state @ self.integrator.drive, *on_signals[:2]])
            reading = Reading(on_state @ self.integrator.matrix, on_signals, 0 * on_jump)
        return reading

    @cached_property
    def _derivatives(self) -> list[Array]:
        """x, x' and so on, each as a matrix on ``[z, w, w', w'']``."""
        readings = [self.position]
        while len(readings) < len(self.matrices):
            readings.append(self.derivative(readings[-1]))
        return [np.hstack([each.on_state, *each.on_signals]) for each in readings]

    def residual_map(self, matrices: Array, loads: Array) -> Array:
        """The map from ``[z, w, w', w'']`` to the residual of other equations in the same x.

        Args:
            matrices: ``(order + 1, equations, size)``.
            loads: ``(order + 1, equations, channels)``.
        """
        residual = -np.hstack(list(matrices)) @ np.vstack(self._derivatives)
        first, given = len(self.integrator.matrix), np.hstack(list(loads))
        residual[:, first : first + given.shape[1]] += given
        return residual


def quickest_rate(times: Array) -> float:
    """The rate over which modes are instant, in a run at these times."""
    span, steps = times[-1] - times[0], np.diff(times)
    shortest = steps.min(where=steps > 0, initial=span)
    return min(max(_DECAYED * span / shortest, QUICKEST[0]), QUICKEST[1]) / span


def _unless_stiff(matrices: Array, loads: Array, quickest: float) -> FirstOrder | None:
    with suppress(np.linalg.LinAlgError):
        form = by_mass(matrices, loads)
        if abs(form.matrix).max(initial=0) <= quickest:
            return form
    return None
