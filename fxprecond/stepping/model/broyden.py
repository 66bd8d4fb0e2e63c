"""One time step's equations, solved with the Jacobian of an earlier step.

This is Broyden's method in the form of Deuflhard's QNERR, which holds only the last few steps.
It serves a batch of reduced loops, and the full one as a batch of one.
"""

from collections.abc import Callable

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.nonlinear.model.newton import CONTRACTION

#: Two corrections show that a solution has converged. Past this many, Newton's method is quicker.
LEAST, MOST = 2, 10
#: A correction under this share of the solution is round-off.
ROUND_OFF = 1e-12
#: A distance from the guess counts up to this share of the run's scale, or of itself if that is
#: more. Without that, the pressure after a sudden inflow is out by the whole tolerance.
LONG = 0.03


def broyden(
    correction: Callable[[Array, Array], Array],
    guess: Array,
    some: Array,
    accuracy: float,
    floors: Array,
    scales: Array,
    inner: Callable[[Array, Array], Array] = np.vecdot,
) -> tuple[Array, Array]:
    """The solutions, and how many corrections each took: 0 if it did not converge.

    The error may be ``accuracy`` times the distance from the guess. If that is an extrapolation
    from two steps, these errors add up to as little over many short steps as over a few long ones.

    Args:
        correction: ``J⁻¹ r``, from some rows of unknowns and their places in ``guess``.
        guess: ``(runs, unknowns)``.
        some: The runs to solve.
        floors: For each run, a squared error that is small enough in any case.
        scales: Likewise, the size of its solution so far.
        inner: Of two arrays, row by row.
    """
    found, counts = guess.copy(), np.zeros(len(guess), int)
    x, floors, goal = guess[some], floors[some], floors[some]
    steps: list[Array] = []
    lengths: list[Array] = []
    for count in range(1, MOST + 1):
        step = correction(x, some)
        for earlier, later, length in zip(steps, steps[1:], lengths, strict=False):
            step += (inner(step, earlier) / length)[:, None] * later
        rest = inner(step, step)
        done, going = rest <= floors, rest < np.inf
        if steps:
            rate = rest / lengths[-1]
            going = rate <= CONTRACTION**2
            done |= going & (4 * rate * rest <= goal)
            step /= np.where(going, 1 - inner(step, steps[-1]) / lengths[-1], 1)[:, None]
            rest = inner(step, step)
        else:
            longest = LONG**2 * np.maximum(scales[some] ** 2, rest)
            goal = floors + accuracy**2 * np.minimum(rest, longest)
        x = x - step
        steps.append(step)
        lengths.append(rest)
        if not (going := going & ~done).all():
            found[some[done]], counts[some[done]] = x[done], count
            if not going.any():
                break
            x, some, goal, floors = x[going], some[going], goal[going], floors[going]
            steps, lengths = [each[going] for each in steps], [each[going] for each in lengths]
    return found, counts
