"""What a model under construction says of itself."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array


class Sizes(NamedTuple):
    """A model within the basis: the first vectors answer, and the next ones serve the estimate."""

    answer: int
    spare: int


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a model says of itself at some points, with no full solve: one entry for each point.

    The *finer* solution is that on the spare vectors too. Where it fails, errors are infinite.
    """

    relative: Array  # answer.relative_error
    scales: Array  # what tol is relative to: the size of the solution, less its offset
    allowed: Array  # the absolute error that would just pass; 0 if that is not known
    excess: Array  # the answer's error ÷ what is allowed, of the field or of an output
    need: Array  # the same for the finer solution: where a snapshot helps. 0 if it is round-off.
    limited: Array  # whether the answer's error is round-off, which no snapshot can lower
    effectivity: Array  # the factor, 1 or more, by which the estimate is likely to be out
    known: Array  # the distance from the answer to the finer solution ÷ the scale
    best: Array  # the part of that which no projection on the answer's vectors could remove
    sketches: Array  # (points, any): the direction of the finer error, with the length ``need``

    @property
    def passes(self) -> bool:
        return bool(((self.excess <= 1) | self.limited).all())

    def __getitem__(self, some: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[some] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))
