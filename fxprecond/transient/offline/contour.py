"""The values of s that a model in time is trained on, and what its tolerance is relative to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.transient.problem.transient_problem import TransientProblem

#: The contour goes on beyond the band, for this many times its width, to cover jumps of signals.
_REACH = 30.0
#: With a singular mass, this share of those points lies on the real axis, up to so many times
#: further out. A pressure jumps with its load, to its value at s = ∞.
_INSTANT, _FURTHER = 0.25, 1e3
#: Its angle there. A flow carries a jump far, which only values of s near the
#: imaginary axis show. Vibration has resonances there, which would each take a vector or two.
_OF_FLOW, _OF_VIBRATION = np.exp(1j * np.radians([82, 65]))
#: The shares of the points: at the band's ends, even within it, even in its logarithm, and beyond.
_SHARES = (0.1, 0.3, 0.4, 0.2)
#: The share of the points at s = 0, if runs start from a steady state.
_STEADY = 0.15
#: The frequencies, as shares of the band, whose responses stand for that to noise.
_SAMPLES = (0.2, 0.6, 1.0)
#: A constant load that the inputs can balance to this share is no load of its own.
_BALANCED = 1e-10


@dataclass(frozen=True, eq=False)
class Contour:
    """``s = 1 / duration + iω`` for ω within the band, and then on, away from the axis.

    The shift keeps floating and undamped systems regular: over a run, a resonance cannot be told
    from one that is damped that much.
    """

    problem: TransientProblem
    duration: float
    max_frequency: float

    @property
    def shift(self) -> float:
        return 1 / self.duration

    @property
    def top(self) -> float:
        return 2 * np.pi * self.max_frequency

    @property
    def channels(self) -> int:
        return self.problem.timing.channels

    @property
    def oscillates(self) -> bool:
        """Whether the system is of second order, in either form."""
        return self.problem.timing.order == 2 or self.problem.structure.pairs is not None

    @cached_property
    def _loads(self) -> Array:
        """A short row for each channel, with the inner products of its loads at some points."""
        laplace, timing = self.problem.laplace, self.problem.timing
        values = self.problem.parameters.draw(16, 0, Stream.START)
        # At s = 0 alone, an input might seem to drive nothing.
        shifts = np.resize([self.shift, self.top], (len(values), 1)) * np.ones(self.channels)
        shifts[:, -1] *= not timing.steady
        points = timing.points(values[:, None], np.eye(self.channels), shifts)
        shares = laplace.rhs.coefficients(points).real.reshape(len(values), self.channels, -1)
        # The triangle of the load's terms has their inner products, and loses no digits.
        pieces = laplace.comm.allgather(np.linalg.qr(laplace.rhs.terms.real, mode="r"))
        return (shares @ np.vstack(pieces).T).transpose(1, 0, 2).reshape(self.channels, -1)

    @cached_property
    def rest(self) -> Array:
        """The inputs that disturb a given start least, such as 293 K for a wall. Collective."""
        inputs, constant = self._loads[:-1], self._loads[-1]
        if not len(self.problem.field.coefficients):
            return np.zeros(len(inputs))
        sizes = np.linalg.norm(inputs, axis=1)
        units = np.where(sizes > 0, sizes, 1)
        rest = np.linalg.lstsq(inputs.T / units, -constant, rcond=1e-8)[0] / units
        return self.problem.comm.bcast(rest)

    @cached_property
    def switches(self) -> Array:
        """``(loads, channels)``: the loads that are trained on. Collective at its first use.

        Each input is one. The constant load comes with the inputs at ``rest``, so that what is
        left of it is held to its own size.
        """
        switches = np.eye(self.channels)
        switches[-1, :-1] = self.rest
        sizes, left = (
            np.linalg.norm(rows, axis=1) for rows in (self._loads, switches @ self._loads)
        )
        return self.problem.comm.bcast(switches[left > _BALANCED * sizes])

    def points(self, values: Array, seed: int, *stream: int) -> Array:
        """Points of the stationary problem: each of these with a random channel and a random s."""
        timing, random = self.problem.timing, np.random.default_rng([seed, *stream, len(values)])
        kind = random.choice(len(_SHARES), len(values), p=_SHARES)
        place, luck = random.random((2, len(values)))
        s = self.shift + np.choose(
            kind,
            [
                1j * self.top * np.round(place),
                1j * self.top * place,
                1j * self.shift * np.expm1(place * np.log1p(self.top / self.shift)),
                1j * self.top
                + (_OF_VIBRATION if self.oscillates else _OF_FLOW)
                * max(self.top, self.shift)
                * np.expm1(place * np.log1p(_REACH)),
            ],
        )
        if timing.algebraic:
            far = _REACH * max(self.top, self.shift) * _FURTHER**place
            s = np.where((kind == 3) & (luck > 1 - _INSTANT), far, s)
        switches = random.choice(self.switches, len(values))
        if timing.steady:
            s[(luck < _STEADY) | (switches[:, -1] == 1)] = 0
        return timing.points(values, switches, s)

    def siblings(self, points: Array) -> Array:
        """For each point in turn, the points with its operator and each of the loads."""
        values, _, s = self.problem.timing.parts(points)
        return self.problem.timing.points(values[:, None], self.switches, s[:, None])

    def floors(self, points: Array, sizes: Callable[[Array], Array]) -> Array:
        """The least that ``tol`` is relative to, given the ``sizes`` of the responses elsewhere.

        An error may be in proportion to the response at its own frequency, or to the least that
        any usual signal draws: a step's, or else that of noise over the whole band. Beyond the
        band only steps count. The constant load is one, whose peak may come early or late.
        """
        timing = self.problem.timing
        values, switches, s = timing.parts(points)
        shifts = self.shift + 1j * self.top * np.array([0, *_SAMPLES])
        table = np.column_stack([sizes(timing.points(values, switches, s)) for s in shifts])
        step, noise = table[:, 0], np.sqrt(np.mean(table[:, 1:] ** 2, axis=1))
        driven = np.where(s.real > self.shift, step, np.minimum(step, noise))
        constant = np.maximum(step, table[:, 1:].min(axis=1)) * (not timing.steady)
        return np.where(switches[:, -1] == 1, constant, driven)
