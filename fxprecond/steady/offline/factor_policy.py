"""Which factors and spare vectors earn their cost, judged by the errors that spare vectors show."""

from bisect import bisect_left

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pivoting import companions, worst
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.training import Training
from fxprecond.steady.offline.growth import Growth

#: The factor by which P may put the estimate out, or a projection exceed the best error.
ALLOWED = 1.2
#: The factors that may fail to help before one does. With one, `films` gets none that mend its
#: projection, and takes 15% more vectors.
PATIENCE = 4
#: A smaller relative error is round-off, as it is at a snapshot's own point.
NEGLIGIBLE = 1e-13
#: A factor must remove this share of the misfit to stay, or round-off could decide that.
_HELPS = 0.1
#: Past this many factors, their weights alone cost a query more than all else.
_MOST_FACTORS = 64
#: Spare vectors are never cut to fewer: the outputs' unknown errors are a mean over them.
_LEAST_SPARE = 6


def _summary(misfits: Array) -> float:
    """The mean of the worst 2%."""
    return float(np.sort(np.append(misfits, 0))[-(len(misfits) // 50 + 1) :].mean())


class FactorPolicy:
    """Every method is collective."""

    def __init__(self, growth: Growth, training: Training) -> None:
        self.growth, self.training = growth, training
        self._some, self._typical = training.sample()

    def typical(self, sizes: Sizes | None = None) -> Estimates:
        """At the random points of the sample, by default for the whole basis."""
        return self.training.estimate(self._some[: self._typical], sizes or self.growth.sizes)

    @property
    def _room(self) -> int:
        return min(self.growth.room, _MOST_FACTORS - len(self.growth.factors))

    def _misfits(self) -> Array:
        """At each point, the logarithm of what P costs the estimate, or the projection."""
        found = self.training.estimate(self._some, self.growth.sizes)
        misfits = found.effectivity
        if not self.growth.is_galerkin:
            # Without this part, `films` gets no factor that mends its projection.
            # A poor projection does no harm where the error is small anyway.
            enough = max(np.quantile(found.best[: self._typical], 0.9), NEGLIGIBLE)
            # And it counts half, since the estimate tells of it and a vector or two mend it.
            misfits = np.maximum(misfits, np.sqrt(found.known / np.maximum(found.best, enough)))
        misfits = np.log(np.minimum(misfits, 1e3))
        # Few queries come there. At full weight, the elastic patches build 8 times as long.
        misfits[self.training.is_corner[self._some]] /= 2
        return misfits

    def top_up(self, strictness: float = 1, patience: float = PATIENCE) -> float:
        """Factorize where P is worst, while that helps. Returns the factor by which it stays out.

        A few factors may help where one does not, so it tries ``patience`` of them.
        """
        growth, misfits = self.growth, self._misfits()
        # Where factors are dear, the full goal would give `bracket` two more, to no effect.
        goal = np.log(ALLOWED) / strictness * (2 if growth.solves.iterates else 1)
        best, kept = _summary(misfits), len(growth.factors)
        while best > goal and self._room > 0 and not self.training.interrupted():
            if len(growth.factors) - kept >= max(patience, 1):
                break
            try:
                growth.add_factors(self._next_points(misfits, goal))
            except SingularError:  # as it may be at a corner
                break
            misfits = self._misfits()
            if _summary(misfits) < max((1 - _HELPS) * best, goal):
                best, kept = _summary(misfits), len(growth.factors)
        growth.drop_factors(kept)
        return float(np.exp(best))

    def _next_points(self, misfits: Array, goal: float) -> Array:
        """The worst point, and others that a factor there is not likely to mend.

        One at a time, the microthruster builds a third longer.
        """
        growth, fit, sample = self.growth, self.growth.fit(), self.training.values[self._some]
        theta = growth.problem.operator.coefficients(sample)
        residuals = fit.residuals(theta, fit(sample, theta))
        residuals *= (misfits / np.maximum(np.linalg.norm(residuals, axis=1), 1e-300))[:, None]
        count = min(len(growth.factors) // 4 + 1, self._room)
        return sample[growth.agreed(companions(worst(misfits), residuals, count, goal / 2))]

    def with_fewest_spare(self, sizes: Sizes) -> Sizes:
        """Without the spare vectors that hardly change the estimate, as each slows every query.

        `patches` would keep twice as many.
        """
        whole = self.typical(sizes)
        counts = ~whole.limited & (whole.relative > NEGLIGIBLE) & (whole.relative < np.inf)

        def is_enough(spare: int) -> bool:
            fewer = self.typical(Sizes(sizes.answer, spare))
            changes = np.maximum(fewer.relative[counts], 1e-300) / whole.relative[counts]
            misfits = abs(np.log(changes)) + np.log(whole.effectivity[counts])
            return _summary(misfits) <= np.log(ALLOWED)

        tried = range(min(_LEAST_SPARE, sizes.spare), sizes.spare, sizes.spare // 8 + 1)
        return Sizes(sizes.answer, [*tried, sizes.spare][bisect_left(tried, True, key=is_enough)])
