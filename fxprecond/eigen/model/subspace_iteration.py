"""The largest μ of ``M x = μ B x`` by Chebyshev's subspace iteration, at many points in step.

A basis in the order of importance gives a good start: the modes on its leading vectors. Matrices
are ``(points, vectors, vectors)`` in LAPACK's order, and modes are rows, so that both are too.
"""

from typing import NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.eigen.model.lapack import lapack_for
from fxprecond.eigen.model.window import GUARD, Eigenpairs, Window

#: Iteration works on this many more vectors than are followed, and starts from twice as many.
_EXTRA = 3
#: It is quicker than a dense solve from this many times as many vectors as it works on.
_WORTH_ITERATING = 3
_MOST_ROUNDS = 8
#: The roots of Chebyshev's cubic on [0, 1.18], in units of the last μ, which is still too small.
_ROOTS = (0.59, 0.08, 1.1)
#: A μ that falls by this share has not done so by round-off.
_FALL = 1e-9
#: Modes that are further than this from orthonormal have lost their digits.
_SKEW = 1e-7
#: The error that is proved, in units of the one that iteration aims for.
_SLACK = 10
#: If the last step lowers an eigenvalue by this share, it may have met a mode that iteration
#: passed over, as among a dozen separate wells.
_MOST_GAIN = 1e-3


class _Block(NamedTuple):
    """μ in descending order, or NaN at a point that has failed; and X, ``M X`` and ``B X``."""

    inverses: Array  # (points, width)
    modes: Array  # (points, width, vectors), B-orthonormal
    heavy: Array
    stiff: Array

    @classmethod
    def rotated(cls, modes: Array, heavy: Array, stiff: Array) -> Self:
        """Rayleigh-Ritz."""
        inverses, mix = _every(modes.conj() @ heavy.mT, modes.conj() @ stiff.mT)
        modes, heavy, stiff = mix @ modes, mix @ heavy, mix @ stiff
        # Vectors that were nearly parallel would give one mode twice.
        skew = abs(modes.conj() @ stiff.mT - np.eye(mix.shape[1])).max(axis=(1, 2))
        return cls(np.where(skew[:, None] < _SKEW, inverses, np.nan), modes, heavy, stiff)


def iterated(
    stiffness: Array, mass: Array, size: int, window: Window, zeros: Array, accuracy: float
) -> dict[int, tuple[Eigenpairs, Eigenpairs]]:
    """The modes on the first ``size`` vectors, and after one more step on all, by point.

    A point is left out if iteration does not pay, does not converge, or has passed over a mode.
    """
    width, wanted = window.followed + _EXTRA, window.followed - GUARD
    if not (accuracy and len(mass)) or window.kernel or size < _WORTH_ITERATING * width:
        return {}
    definite = (stiffness.mT - window.shift * mass.mT).mT if window.shift else stiffness
    cholesky = lapack_for(mass.dtype).cholesky
    factors, failed = zip(*(cholesky(each, lower=1, clean=0) for each in definite), strict=True)
    with np.errstate(all="ignore"):
        start = _start(definite[:, :size], mass[:, :size], width)
        start.inverses[np.array(failed) != 0] = np.nan
        leading = [np.asfortranarray(factor[:size, :size]) for factor in factors]
        coarse = finer = _converged(start, leading, mass[:, :size, :size], window, accuracy)
        if size < mass.shape[1]:
            stiff = coarse.modes @ mass.mT[:, :size]
            modes = _solved(list(factors), stiff)
            finer = _Block.rotated(modes, modes @ mass.mT, stiff)
        ceilings = _ceilings(coarse, finer, window, accuracy)
        sound = _has_risen(coarse, finer, wanted) & _are_under(definite, mass, finer, ceilings)
        both = (_pairs(block, window, zeros) for block in (coarse, finer))
        return {
            point: (first, second)
            for point, (first, second) in enumerate(zip(*both, strict=True))
            if sound[point]
            and first.first <= window.below
            and window.is_clear(window.shift, second.values)
        }


def _every(mass: Array, definite: Array) -> tuple[Array, Array]:
    """All μ in descending order, and their modes as rows."""
    every = lapack_for(mass.dtype).every
    inverses, modes = np.full(mass.shape[:2], np.nan), np.zeros(mass.shape, mass.dtype)
    for point, pencil in enumerate(zip(mass, definite, strict=True)):
        values, vectors, failed = every(*pencil)
        if not failed:
            inverses[point], modes[point] = values[::-1], vectors.T[::-1]
    return inverses, modes


def _solved(factors: list[Array], rows: Array) -> Array:
    solve, result = lapack_for(rows.dtype).solve, rows.copy()
    for factor, block in zip(factors, result, strict=True):
        solve(factor, block.T, lower=1, overwrite_b=1)
    return result


def _apart(grams: Array) -> Array:
    """The inverses of their Cholesky factors, or zero."""
    lapack, mixes = lapack_for(grams.dtype), np.zeros_like(grams)
    for point, gram in enumerate(grams):
        factor, failed = lapack.cholesky(gram, lower=1)
        if not failed:
            mixes[point] = lapack.invert(factor, lower=1, overwrite_c=1)[0]
    return mixes


def _start(definite: Array, mass: Array, width: int) -> _Block:
    lead = 2 * width
    inverses, mix = (x[:, :width] for x in _every(mass[:, :lead, :lead], definite[:, :lead, :lead]))
    modes = np.zeros((len(mass), width, mass.shape[1]), mass.dtype)
    modes[..., :lead] = mix
    return _Block(inverses, modes, mix @ mass.mT[:, :lead], mix @ definite.mT[:, :lead])


def _converged(
    block: _Block,
    factors: list[Array],
    mass: Array,
    window: Window,
    accuracy: float,
    rounds: int = 1,
) -> _Block:
    """Each point takes as many rounds as it needs, so its answer is the same in any batch."""
    (_, modes, heavy, stiff), wanted = block, window.followed - GUARD
    edges = np.array(_ROOTS)[:, None] * block.inverses[:, -1, None, None]
    for step, edge in enumerate(edges.swapaxes(0, 1)[..., None]):
        if step:  # the last has magnified the first modes in the others, and would drown them
            mix = _apart(stiff @ modes.conj().mT)
            modes, stiff = mix @ modes, mix @ stiff
            heavy = modes @ mass.mT
        modes, stiff = _solved(factors, heavy) - edge * modes, heavy - edge * stiff
    new = _Block.rotated(modes, modes @ mass.mT, stiff)
    sound = _has_risen(block, new, wanted)
    # What is left is this round's gain, over the square of the polynomial's growth.
    growth = (new.inverses[..., None] - edges.mT).prod(axis=2)
    old, values = (window.shift + 1 / each.inverses[:, :wanted] for each in (block, new))
    gains = (old - values) / window.scales(values[:, np.maximum(range(wanted), window.below)])
    done = (gains <= accuracy * ((growth[:, :wanted] / growth[:, -1:]) ** 2 - 1)).all(axis=1)
    new.inverses[~sound | (~done & (rounds == _MOST_ROUNDS))] = np.nan
    if rounds < _MOST_ROUNDS and len(some := np.flatnonzero(sound & ~done)):
        left = _Block._make(part[some] for part in new), [factors[point] for point in some]
        rest = _converged(*left, mass.mT[some].mT, window, accuracy, rounds + 1)
        for part, better in zip(new, rest, strict=True):
            part[some] = better
    return new


def _has_risen(before: _Block, after: _Block, wanted: int) -> Array:
    """In buckling, a step may magnify negative μ more than the wanted ones, which then fall."""
    slack = _FALL * after.inverses[:, :wanted] + 1e-14 * after.inverses[:, :1]
    risen = after.inverses[:, :wanted] + slack >= before.inverses[:, :wanted]
    return risen.all(axis=1) & (after.inverses[:, -1] > 1e-12 * after.inverses[:, 0])


def _ceilings(coarse: _Block, finer: _Block, window: Window, accuracy: float) -> Array:
    """What the wanted μ may truly be: the finer ones, plus what the last step added to them."""
    wanted = window.followed - GUARD
    before, inverses = coarse.inverses[:, :wanted], finer.inverses[:, :wanted]
    scales = window.scales(window.shift + 1 / inverses[:, np.maximum(range(wanted), window.below)])
    units, gains = scales * inverses**2, abs(inverses - before)
    ceilings = inverses + gains + _SLACK * accuracy * units
    return np.where((gains < _MOST_GAIN * units).all(axis=1, keepdims=True), ceilings, 0)


def _are_under(definite: Array, mass: Array, block: _Block, ceilings: Array) -> Array:
    """Whether each pencil's largest μ are under these ceilings, so that no mode was passed over.

    They are if ``M < c B + Σ (ceiling_j − c) B x_j x_jᴴ B``, with c the last of them.
    """
    lapack, cuts = lapack_for(mass.dtype), ceilings[:, -1]
    lifts = np.sqrt(np.maximum(ceilings - cuts[:, None], 0))
    lifted, found = block.stiff[:, : lifts.shape[1]] * lifts[..., None], cuts > 0
    for point in np.flatnonzero(found):
        matrix = definite[point] * cuts[point]
        matrix -= mass[point]
        matrix = lapack.update(1.0, lifted[point].T, 1.0, matrix, lower=1, overwrite_c=1)
        found[point] = not lapack.cholesky(matrix, lower=1, clean=0, overwrite_a=1)[1]
    return found


def _pairs(block: _Block, window: Window, zeros: Array) -> list[Eigenpairs]:
    values = window.shift + 1 / block.inverses
    modes = block.modes.mT / np.sqrt(block.inverses)[:, None]
    return list(map(Eigenpairs, values, modes, map(window.first, values, zeros)))
