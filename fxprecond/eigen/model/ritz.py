"""The lowest eigenpairs of one small dense pencil, on its first vectors and on all of them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array
from fxprecond.eigen.model.window import GUARD, Eigenpairs, Window, unshifted

#: Iteration works on this many more vectors than are followed, and starts from twice as many.
_EXTRA = 3
#: It is quicker than a dense solve from this many times as many vectors as it works on.
_WORTH_ITERATING = 4
_MOST_ROUNDS = 12
#: Up to this size, LAPACK finds all eigenvalues sooner than some.
_TINY = 40
#: The roots of Chebyshev's quadratic on [0, 1], which damps the unwanted μ in two steps.
_ROOTS = (0.146, 0.854)
#: Two steps at once lose the digits of the fourth power of the ratio of the first μ to the last.
_SPREAD = 300


class _Block(NamedTuple):
    """μ in descending order, B-orthonormal modes X, ``M X`` and ``B X``."""

    inverses: Array
    modes: Array
    heavy: Array
    stiff: Array


class _Lapack(NamedTuple):
    cholesky: Callable[..., Any]
    solve: Callable[..., Any]
    reduce: Callable[..., Any]
    substitute: Callable[..., Any]
    some: Callable[..., Any]
    every: Callable[..., Any]
    update: Callable[..., Any]


@cache
def _lapack(dtype: np.dtype[Any]) -> _Lapack:
    """SciPy's own wrappers would cost more than these small problems do."""
    kind = "he" if dtype.kind == "c" else "sy"
    names = ("potrf", "potrs", f"{kind}gst", "trtrs", f"{kind}evr", f"{kind}gv")
    update = scipy.linalg.get_blas_funcs(f"{kind}rk", dtype=dtype)
    return _Lapack._make([*scipy.linalg.get_lapack_funcs(names, dtype=dtype), update])


def nested_pairs(
    stiffness: Array, mass: Array, size: int, window: Window, zero: float, accuracy: float
) -> tuple[Eigenpairs, Eigenpairs] | None:
    """On the first ``size`` vectors, and on all. None if either has too few eigenvalues.

    Args:
        zero: ``window.zero`` at this point.
        accuracy: The relative error that iteration may leave in the first; 0 solves directly.
    """
    lapack = _lapack(mass.dtype)
    for shift in window.shifts():
        definite = stiffness - shift * mass if shift else stiffness
        factor, failed = lapack.cholesky(definite, lower=1, clean=0)
        if failed:
            continue
        pencil = _Factored(definite, mass, factor, shift, window, zero, lapack)
        found = pencil.iterated(size, accuracy) if accuracy and not window.kernel else None
        if found is None:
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
    lapack: _Lapack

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

    def iterated(self, size: int, accuracy: float) -> tuple[Eigenpairs, Eigenpairs] | None:
        """Subspace iteration from the modes of the leading vectors, and one more step on all.

        None if it is not worth trying, does not converge, or has passed over a mode.
        """
        window, solve = self.window, self.lapack.solve
        width, wanted = window.followed + _EXTRA, window.followed - GUARD
        if size < _WORTH_ITERATING * width:
            return None
        factor, mass = np.asfortranarray(self.factor[:size, :size]), self.mass[:size, :size]
        inverses, modes = self._largest(2 * width, width)
        heavy, stiff = (x[:size, : 2 * width] @ modes for x in (self.mass, self.definite))
        block = _Block(inverses, np.zeros(heavy.shape, heavy.dtype), heavy, stiff)
        block.modes[: 2 * width] = modes
        for _ in range(_MOST_ROUNDS):
            before, modes, heavy, stiff = block
            if before[-1] <= 0:
                return None
            # Each step magnifies the first mode in the last, which Rayleigh-Ritz must take out.
            for root in _ROOTS if before[0] < _SPREAD * before[-1] else (0.5,):
                modes = solve(factor, heavy, lower=1)[0] - (root * before[-1]) * modes
                stiff, heavy = heavy - (root * before[-1]) * stiff, mass @ modes
            if (new := self._rotated(modes, heavy, stiff)) is None:
                return None
            block, ratios = new, 2 * new.inverses[:wanted] / new.inverses[-1] - 1
            # What is left is this round's gain, times the square of the polynomial's damping.
            rates = (ratios if root == 0.5 else 2 * ratios**2 - 1) ** 2 - 1
            if (1 - before[:wanted] / block.inverses[:wanted] <= accuracy * rates).all():
                break
        else:
            return None
        coarse = finer = self._pairs(block.inverses, block.modes)
        if size < len(self.mass):
            stiff = self.mass[:, :size] @ block.modes
            modes = solve(self.factor, stiff, lower=1)[0]
            if (new := self._rotated(modes, self.mass @ modes, stiff)) is None:
                return None
            block, finer = new, self._pairs(new.inverses, new.modes)
        return (coarse, finer) if coarse.first <= window.below and self._are_all(block) else None

    def _rotated(self, modes: Array, heavy: Array, stiff: Array) -> _Block | None:
        left = modes.conj().T
        inverses, mix, failed = self.lapack.every(left @ heavy, left @ stiff)
        mix = np.ascontiguousarray(mix[:, ::-1])
        return None if failed else _Block(inverses[::-1], modes @ mix, heavy @ mix, stiff @ mix)

    def _are_all(self, block: _Block) -> bool:
        """Whether the pencil has no μ over the last wanted one but those that were found.

        If ``μ B − M`` becomes definite by a change of rank k, at most k eigenvalues are over μ.
        """
        inverses, lapack = block.inverses, self.lapack
        cut = inverses[self.window.followed - GUARD - 1] * 0.9 + inverses[-1] * 0.1
        over = np.count_nonzero(inverses > 0.9 * cut)
        lifted = block.stiff[:, :over] * np.sqrt(inverses[:over])
        matrix = self.mass * (-1 / cut)
        matrix += self.definite
        matrix = lapack.update(1 / cut, lifted, 1.0, matrix, lower=1, overwrite_c=1)
        return not lapack.cholesky(matrix, lower=1, clean=0, overwrite_a=1)[1]
