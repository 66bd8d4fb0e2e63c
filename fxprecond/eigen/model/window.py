"""Which eigenvalues of ``A x = λ M x`` are wanted, and how full and reduced solves reach them.

Both solve ``M x = μ B x`` for the largest ``μ = 1 / (λ − σ)``, with a shift σ that makes
``B = A − σ M`` positive definite. So M may be singular or indefinite, as in buckling.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fxprecond.base.arrays import Array

#: The modes that are followed beyond the wanted ones, so that a crossing finds them in the basis.
GUARD = 3
#: An eigenvalue counts as zero up to this many times its usual round-off.
ZERO_OVER_NOISE = 200
#: An eigenvalue under this share of ``typical`` has its error measured against that share.
_SMALL = 1e-6
#: A shift this near to an eigenvalue, in ``typical``, would cost the others half of their digits.
_NEAR = 1e-9
#: Under this share of the largest μ, a μ is round-off: its eigenvalue is infinite.
_INFINITE = 1e-14


class Eigenpairs(NamedTuple):
    """The lowest eigenvalues in order, and their modes of unit mass as columns."""

    values: Array
    modes: Array
    first: int  # the place of the first that is wanted


@dataclass(frozen=True, eq=False, kw_only=True)
class Window:
    """The lowest ``count`` eigenvalues over ``above``, and what one full solve told of them.

    Attributes:
        below: How many modes under ``above`` are followed, since they decide which is the first.
        zeros: How many of those have the eigenvalue zero, as rigid motions do.
        kernel: The size of a null space that is too large to follow, as the gradients in Maxwell's
            equations are; else 0. It is the same at all points.
        shift: The σ to try first.
        typical: The size of the highest eigenvalue that is followed.
        round_off: For each term of A, its part in the level under which an eigenvalue is zero.
        masses: For each term of M, its part in the divisor of that level.
    """

    count: int
    above: float | None
    below: int = 0
    zeros: int = 0
    kernel: int = 0
    shift: float
    typical: float
    round_off: Array
    masses: Array

    @property
    def followed(self) -> int:
        return self.below + self.count + GUARD

    def zero(self, theta: Array, phi: Array) -> Array:
        """The level of round-off at each point, given the coefficients of A and of M."""
        return (abs(theta) @ self.round_off) / np.maximum(abs(phi) @ self.masses, 1e-300)

    def level(self, zero: float) -> float:
        """``above``, raised clear of the eigenvalues that are zero but for round-off."""
        if self.above is None:
            return -np.inf
        return max(self.above, zero) if self.above >= -zero else self.above

    def first(self, values: Array, zero: float) -> int:
        """A reduced rigid motion may be inexact, and so is passed over by its place."""
        return max(int(values.searchsorted(self.level(zero), "right")), self.zeros)

    def shifts(self) -> Iterator[float]:
        """Lower and lower, for points at which the lowest eigenvalue has passed ``shift``."""
        yield self.shift
        yield from (self.shift - self.typical * 4.0**power for power in range(-3, 12))

    def under(self, lowest: float) -> float:
        """A shift that is under this lowest eigenvalue."""
        return self.shift if lowest > self.shift else lowest - self.typical / 100

    def is_clear(self, shift: float, values: Array) -> bool:
        return not len(values) or values[0] - shift > _NEAR * self.typical

    def scales(self, values: Array) -> Array:
        """What an eigenvalue's error is relative to."""
        return np.maximum(abs(values), _SMALL * self.typical)


def unshifted(inverses: Array, shift: float) -> Array:
    """The finite eigenvalues over the shift, from the μ in descending order."""
    return shift + 1 / inverses[inverses > _INFINITE * abs(inverses[:1])]


def turns(overlaps: Array) -> Array:
    """The factors of modulus one that make these numbers positive."""
    return np.where(overlaps == 0, 1, np.sign(overlaps).conj())
