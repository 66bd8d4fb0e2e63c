"""A small dense system of first or second order in time, and its first-order form."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.transient.model.integrator import Course, integrate


@dataclass(frozen=True, eq=False)
class Motion:
    """``Σ_d M_d x^(d) = Σ_d f_d w^(d)``, as ``z' = F z + G w`` and ``x = z[:size] + D w``.

    Boundary values bring the derivatives of w into the load. The state z is shifted so that it
    needs none of them, and stays continuous where w jumps or bends.
    """

    matrices: Array  # M: (order + 1, size, size)
    loads: Array  # f: (order + 1, size, channels)
    matrix: Array  # F
    drive: Array  # G
    shift: Array  # (states, channels): its first rows are D

    @classmethod
    def of(cls, matrices: Array, loads: Array) -> Self:
        """Raises ``LinAlgError`` if the mass is singular."""
        order, size, channels = len(matrices) - 1, *loads.shape[1:]
        solved = np.linalg.solve(matrices[-1], np.hstack([*matrices[:-1], *loads]))
        matrix = -solved[:, : order * size]
        drives = solved[:, order * size :].reshape(size, order + 1, channels).transpose(1, 0, 2)
        if order == 2:
            # Velocities in this unit make the two halves of the matrix alike in size.
            rate = np.sqrt(abs(matrix[:, :size]).max(initial=0)) or 1.0
            matrix = np.block(
                [
                    [np.zeros((size, size)), rate * np.eye(size)],
                    [matrix[:, :size] / rate, matrix[:, size:]],
                ]
            )
            drives = np.concatenate([np.zeros_like(drives), drives / rate], axis=1)
        shift = drives[1] + matrix @ drives[2] if order == 2 else drives[1]
        return cls(matrices, loads, matrix, drives[0] + matrix @ shift, shift)

    @property
    def size(self) -> int:
        return self.matrices.shape[1]

    def states(self, times: Array, signals: Array, *, steady: bool) -> Course:
        """z at each time.

        Before the first time, x is zero and so are the signals, or if ``steady`` they have
        always had their first values.
        """
        start = np.zeros(len(self.matrix))
        if steady:
            start[: self.size] = np.linalg.solve(self.matrices[0], self.loads[0] @ signals[0])
            start -= self.shift @ signals[0]
        return self.advance(times, signals, start)

    def advance(self, times: Array, signals: Array, start: Array) -> Course:
        return integrate(self.matrix, self.drive, times, signals, start)

    def positions(self, states: Array, signals: Array, *, steady: bool) -> Array:
        """x ``(times, size)``. The first is the start itself, before any jump of the signals."""
        positions = states[:, : self.size] + signals @ self.shift[: self.size].T
        if not steady:
            positions[0] = 0
        return positions

    def residual_map(self, matrices: Array, loads: Array) -> Array:
        """The map from ``[z, w, w', w'']`` to the residual of other equations in the same x.

        Args:
            matrices: ``(order + 1, equations, size)``.
            loads: ``(order + 1, equations, channels)``.
        """
        # Horner's rule on z' = F z + G w, from the highest derivative down.
        on_state = np.zeros((matrices.shape[1], len(self.matrix)))
        on_state[:, : self.size] = -matrices[-1]
        on_signals = loads - matrices @ self.shift[: self.size]
        for order in reversed(range(len(matrices) - 1)):
            on_signals[order] += on_state @ self.drive
            on_state = on_state @ self.matrix
            on_state[:, : self.size] -= matrices[order]
        return np.hstack([on_state, *on_signals])
