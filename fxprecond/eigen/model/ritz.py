"""The lowest eigenpairs of small dense pencils, on their first vectors and on all of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.eigen.model.lapack import Lapack, lapack_for
from fxprecond.eigen.model.subspace_iteration import iterated
from fxprecond.eigen.model.window import Eigenpairs, Window, unshifted

#: Up to this size, LAPACK finds all eigenvalues sooner than some.
_TINY = 40

type Nested = tuple[Eigenpairs, Eigenpairs]


def nested_pairs(
    stiffness: Array, mass: Array, size: int, window: Window, zeros: Array, accuracy: float
) -> Iterator[Nested | None]:
    """At each point, on the first ``size`` vectors and on all. None if either has too few.

    Args:
        stiffness: ``(points, vectors, vectors)``, as is ``mass``.
        zeros: ``window.zero`` at the points.
        accuracy: The relative error that iteration may leave in the first; 0 solves directly.
    """
    quick = iterated(stiffness, mass, size, window, zeros, accuracy)
    for point, zero in enumerate(zeros):
        yield quick.get(point) or _direct(stiffness[point], mass[point], size, window, zero)


def _direct(stiffness: Array, mass: Array, size: int, window: Window, zero: float) -> Nested | None:
    lapack = lapack_for(mass.dtype)
    for shift in window.shifts():
        definite = stiffness - shift * mass if shift else stiffness
        factor, failed = lapack.cholesky(definite, lower=1, clean=0)
        if failed:
            continue
        pencil = _Factored(definite, mass, factor, shift, window, zero, lapack)
        coarse = pencil.direct(size)
        found = coarse, coarse if size == len(mass) else pencil.direct(len(mass))
        if window.is_clear(shift, found[1].values):
            return found if all(len(p.values) >= p.first + window.count for p in found) else None
    return None


class _Factored(NamedTuple):
    """``M x = μ B x`` with ``B = L Lᴴ``. The leading block of L is the factor of that of B."""

    definite: Array
    mass: Array
    factor: Array
    shift: float
    window: Window
    zero: float
    lapack: Lapack

    def _largest(self, size: int, count: int) -> tuple[Array, Array]:
        """μ in descending order on the first ``size`` vectors, with B-orthonormal modes."""
        lapack, count = self.lapack, min(count, size)
        if size <= _TINY:
            inverses, modes, _ = lapack.every(self.mass[:size, :size], self.definite[:size, :size])
            return inverses[: -count - 1 : -1], modes[:, : -count - 1 : -1]
        factor = np.asfortranarray(self.factor[:size, :size])
        standard, _ = lapack.reduce(self.mass[:size, :size], factor, lower=1)
        inverses, vectors, *_ = lapack.some(
            standard, range="I", il=size - count + 1, iu=size, lower=1, overwrite_a=1
        )
        modes, _ = lapack.substitute(factor, vectors[:, count - 1 :: -1], lower=1, trans=2)
        return inverses[count - 1 :: -1], modes

    def _pairs(self, inverses: Array, modes: Array) -> Eigenpairs:
        values = unshifted(inverses, self.shift)
        modes = modes[:, : len(values)] / np.sqrt(inverses[: len(values)])
        return Eigenpairs(values, modes, self.window.first(values, self.zero))

    def direct(self, size: int) -> Eigenpairs:
        window = self.window
        if not window.kernel:
            found = self._pairs(*self._largest(size, window.followed))
            if found.first <= window.below:
                return found
        return self._pairs(*self._largest(size, size))
