"""The null space of a singular operator."""

from dataclasses import dataclass

from fxprecond.base.arrays import Array


@dataclass(frozen=True, eq=False)
class NullSpace:
    """Vectors N with ``A(ξ) N = 0`` at every point. Solutions are those with ``Wᴴ x = 0``.

    Attributes:
        vectors: N, as a block ``(owned rows, k)``.
        duals: ``W = R N``, of the same shape, with ``Wᴴ N = I``.
    """

    vectors: Array
    duals: Array
