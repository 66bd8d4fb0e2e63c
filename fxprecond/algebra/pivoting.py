"""A greedy's next choices, of interpolation points and snapshots alike."""

import numpy as np

from fxprecond.base.arrays import Array

#: Scores this close are a tie, which the first candidate wins. Round-off, and so the number of
#: ranks, then has no say in the choice.
_TIE = 1e-6


def worst(scores: Array) -> int:
    """The index of the highest score."""
    return int(np.argmax(scores >= (1 - _TIE) * scores.max()))


def companions(first: int, vectors: Array, count: int, enough: float) -> list[int]:
    """Up to ``count`` candidates to take in one step, starting with ``first``.

    Row j of ``vectors`` is the error at candidate j. Extending at a candidate removes about its
    own direction from all the errors, so a pivoted QR factorization predicts the greedy's next
    choices without a sweep. It ends early once all that remains is under ``enough``.
    """
    chosen = [first]
    rest = np.where(np.isfinite(vectors), vectors, 0)
    sizes = np.linalg.norm(rest, axis=1)
    # A prediction is no good far below the errors that it starts from: with no floor, the
    # estimate of `room` is out by 8.
    enough = max(enough, 1e-3 * sizes[first])
    while len(chosen) < count and sizes[chosen[-1]] > 0:
        direction = rest[chosen[-1]] / sizes[chosen[-1]]
        rest -= np.outer(rest @ direction.conj(), direction)
        sizes = np.linalg.norm(rest, axis=1)
        if sizes.max() <= enough:
            break
        chosen.append(worst(sizes))
    return chosen
