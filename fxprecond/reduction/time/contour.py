"""The values of s that a model in time is trained on, and what its tolerance is relative to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.problem.time.transient_problem import TransientProblem

#: The contour leaves the band in this direction, for this many times the band's width. That
#: resolves the layers that a jump of a signal makes, and stays clear of further resonances.
_SLANT, _REACH = np.exp(1j * np.radians(65)), 30.0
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

    @cached_property
    def switches(self) -> Array:
        """``(loads, channels)``: the loads that are trained on. Collective at its first use.

        Each input is one. The constant load comes with the values of the inputs that balance it
        best, such as 293 K for a wall, so that what is left of it is held to its own size.
        """
        laplace, timing, identity = self.problem.laplace, self.problem.timing, np.eye(self.channels)
        values = self.problem.parameters.draw(16, 0, Stream.START)
        shifts = np.resize([0] if timing.steady else [self.shift, self.top], len(values))
        points = timing.points(values[:, None], identity, shifts[:, None])
        shares = laplace.rhs.coefficients(points).real.reshape(len(values), self.channels, -1)
        # The triangle of the load's terms has their inner products, and loses no digits.
        pieces = laplace.comm.allgather(np.linalg.qr(laplace.rhs.terms.real, mode="r"))
        loads = (shares @ np.vstack(pieces).T).transpose(1, 0, 2).reshape(self.channels, -1)
        sizes = np.linalg.norm(loads, axis=1)
        units = np.where(sizes > 0, sizes, 1)[:-1]
        rest = np.linalg.lstsq(loads[:-1].T / units, -loads[-1], rcond=1e-8)[0] / units
        identity[-1, :-1] = rest
        is_present = np.linalg.norm(identity @ loads, axis=1) > _BALANCED * sizes
        if timing.steady:  # an input may reach the equations only through its derivatives
            shares = laplace.rhs.coefficients(timing.points(values[:, None], identity[:-1]))
            is_present[:-1] = shares.reshape(len(values), self.channels - 1, shares.shape[1]).any(
                axis=(0, 2)
            )
        return laplace.comm.bcast(identity[is_present])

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
                + _SLANT * max(self.top, self.shift) * np.expm1(place * np.log1p(_REACH)),
            ],
        )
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
        table = sizes(timing.points(values[:, None], switches[:, None], shifts))
        table = table.reshape(len(points), len(shifts))
        step, noise = table[:, 0], np.sqrt(np.mean(table[:, 1:] ** 2, axis=1))
        driven = np.where(s.real > self.shift, step, np.minimum(step, noise))
        constant = np.maximum(step, table[:, 1:].min(axis=1)) * (not timing.steady)
        return np.where(switches[:, -1] == 1, constant, driven)
