"""Known solutions, and reduced ones on their branch.

From a poor start, Newton's method can find another root, such as the negative temperature that
radiates as much. Its estimate is small, and as a centre of the next start it would spread.
"""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import squares
from fxprecond.nonlinear.model.nonlinear_system import NonlinearSystem, Roots

#: A root is in doubt if it is this far from its start, beside its own size, or past a fold.
_FAR = 0.2
#: Two roots are one if they are this near, or this many times the noise apart.
_SAME, _NOISY = 0.02, 100
#: The steps of the continuation that settles it.
_STEPS = 6
#: The first snapshots, which continuation has found with no help from a model.
_TRUSTED = 4


class Known(NamedTuple):
    """Solutions at distinct points, the more telling ones first."""

    values: Array
    coefficients: Array

    def joined(self, other: "Known") -> "Known":
        """Both, with each point once."""
        values, coefficients = (np.vstack(parts) for parts in zip(self, other, strict=True))
        some = np.sort(np.unique(values, axis=0, return_index=True)[1])
        return Known(values[some], coefficients[some])


def on_branch(system: NonlinearSystem, exact: Known, values: Array) -> tuple[Roots, Array]:
    """The roots on the branch of the ``exact`` solutions, and where a query would miss them.

    Their ``signs`` are negative where they are not those of the first exact solutions.
    """
    vectors, first = system.vectors, exact.values[:_TRUSTED]
    with np.errstate(all="ignore"):
        guesses, states = system.guesses(values), system.guesses(first)
        states[:, :vectors] = exact.coefficients[:_TRUSTED, :vectors]
        both = system.solve(np.vstack([values, first]), np.vstack([guesses, states]))
        roots = Roots(*(getattr(both, each.name)[: len(values)] for each in fields(Roots)))
        signs = both.signs[len(values) :]
        sign = signs[0] if (signs == signs[0]).all() else 0
        z, strays = roots.z[:, :vectors], np.zeros(len(values), bool)
        is_near = squares(z - guesses[:, :vectors]) <= _FAR**2 * squares(z) + system.noise**2
        if len(doubted := np.flatnonzero(~is_near | (sign * roots.signs < 0))):
            followed = _followed(system, exact, values[doubted])
            own, slack = followed.z[:, :vectors], followed.error + _NOISY * system.noise
            is_same = squares(own - z[doubted]) <= _SAME**2 * squares(own) + slack**2
            differs = (followed.error < np.inf) & ~(
                is_same & (followed.signs == roots.signs[doubted])
            )
            strays[doubted[differs]] = True
            for each in fields(Roots):
                getattr(roots, each.name)[strays] = getattr(followed, each.name)[differs]
    roots.signs[:] *= sign
    return roots, strays


def safe_guesses(system: NonlinearSystem, exact: Known, values: Array) -> Array:
    """``(points, vectors)``, for full solves. Where one may be past a fold it is NaN."""
    roots = on_branch(system, exact, values)[0]
    return np.where(roots.signs[:, None] < 0, np.nan, roots.z[:, : system.vectors])


def _followed(system: NonlinearSystem, exact: Known, values: Array) -> Roots:
    """From the nearest exact solutions. Each step is predicted by the change in the start."""
    parameters, vectors = system.parameters, system.vectors
    ends, origins = parameters.to_unit(values), parameters.to_unit(exact.values)
    nearest = cdist(ends, origins).argmin(axis=1)
    start = system.guesses(exact.values[nearest])
    z = np.hstack([exact.coefficients[nearest, :vectors], start[:, vectors:]])
    for share in np.arange(1, _STEPS + 1) / _STEPS:
        between = origins[nearest] + share * (ends - origins[nearest])
        at = values if share == 1 else parameters.from_unit(between)
        before, start = start, system.guesses(at)
        roots = system.solve(at, z + start - before)
        z = roots.z
    return roots
