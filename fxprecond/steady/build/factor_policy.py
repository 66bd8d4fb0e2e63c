"""Which factors earn their cost, judged by the errors that spare vectors show."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.algebra.pivoting import companions, worst
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.model.weights import FittedWeights
from fxprecond.steady.build.error_measure import Reading
from fxprecond.greedy.training import Training
from fxprecond.steady.build.tuning import FLAW, HELPS, LEAST_SPARE, MOST_FACTORS, PATIENCE


def _summary(flaws: Array) -> float:
    """The mean of the worst 2%."""
    return float(np.sort(np.append(flaws, 0))[-(len(flaws) // 50 + 1) :].mean())


class FactorPolicy:
    """Every method is collective. ``interrupted`` tells whether the user has asked to stop."""

    def __init__(self, training: Training, interrupted: Callable[[], bool]) -> None:
        self.training, self.growth, self.interrupted = training, training.growth, interrupted
        self._some, self.typical = training.sample()
        self.sample = training.values[self._some]
        #: A relative error that does not matter, however poor the projection.
        self.negligible = max(min(training.goal.tol, 1e-4) / 100, 1e-13)

    def read(self) -> Reading:
        """The model as it stands, at the sample. The first ``typical`` points are random."""
        return self.training.read(self.growth.system(), self._some)

    @property
    def _room(self) -> int:
        """Memory bounds the factors. So does the basis's size, as both slow the queries."""
        growth = self.growth
        return min(growth.room, min(2 * growth.vectors, MOST_FACTORS) - len(growth.factors))

    def _flaws(self) -> Array:
        """At each point, the logarithm of what P costs the estimate, or the projection."""
        reading = self.read()
        flaws = reading.flaws
        if not self.growth.is_galerkin:
            # A poor projection does no harm where the error is small anyway.
            enough = max(np.quantile(reading.tails[: self.typical], 0.9), self.negligible)
            # And it counts half, since the estimate tells of it and a vector or two mend it.
            flaws = np.maximum(flaws, np.sqrt(reading.gaps / np.maximum(reading.tails, enough)))
        flaws = np.log(np.minimum(flaws, 1e3))
        flaws[self.training.on_rim[self._some]] /= 2  # few queries come to the rim
        return flaws

    def top_up(self, strictness: float, patience: float = PATIENCE) -> float:
        """Factorize where P is worst, while that helps. Returns the flaw that is left.

        A few factors may help where one does not, so it tries ``patience`` of them, or with
        any patience at all half as many as there are.
        """
        growth, flaws = self.growth, self._flaws()
        goal = np.log(FLAW) / strictness
        if growth.solves.iterates:  # factors are dear
            goal, patience = 2 * goal, patience / 2
        best, mean, kept = _summary(flaws), flaws.mean(), len(growth.factors)
        while best > goal and self._room > 0 and not self.interrupted():
            if len(growth.factors) - kept >= max(patience, kept // 2 if patience else 1):
                break
            try:
                growth.add_factors(self._next_points(flaws, goal))
            except SingularError:  # as it may be on the rim
                break
            flaws = self._flaws()
            # While much is amiss, the worst points tell nothing of what is gained elsewhere.
            is_wider = mean > goal and flaws.mean() < (1 - HELPS) * mean
            if is_wider or _summary(flaws) < max((1 - HELPS) * best, goal):
                best, mean, kept = _summary(flaws), flaws.mean(), len(growth.factors)
        growth.drop_factors(kept)
        return float(np.exp(best))

    def with_fewest_spare(self, system: ReducedSystem) -> ReducedSystem:
        """Without the spare vectors that hardly change the estimate, as each slows every query."""
        some = self._some[: self.typical]
        whole = self.training.read(system, some)
        counts = ~whole.limited & (whole.estimates > 0) & (whole.estimates < np.inf)

        def is_enough(spare: int) -> bool:
            fewer = self.training.read(system.truncated(system.size, spare), some)
            changes = np.maximum(fewer.estimates[counts], 1e-300) / whole.estimates[counts]
            return _summary(abs(np.log(changes)) + np.log(whole.flaws[counts])) <= np.log(FLAW)

        counts_to_try = range(min(LEAST_SPARE, system.spare), system.spare, system.spare // 8 + 1)
        place = bisect_left(counts_to_try, True, key=is_enough)
        return system.truncated(system.size, [*counts_to_try, system.spare][place])

    def _next_points(self, flaws: Array, goal: float) -> Array:
        """The worst point, and others that a factor there is not likely to mend."""
        growth, fit = self.growth, self.growth.system().weights
        assert isinstance(fit, FittedWeights)
        used = (self.sample[:, None] == growth.factors).all(axis=2).any(axis=1)
        flaws = np.where(used, 0, flaws)
        theta = growth.problem.operator.coefficients(self.sample)
        misfits = fit.residuals(theta, fit(self.sample, theta))
        misfits *= (flaws / np.maximum(np.linalg.norm(misfits, axis=1), 1e-300))[:, None]
        chosen = companions(
            worst(flaws), misfits, min(len(growth.factors) // 4 + 1, self._room), goal / 2
        )
        return self.sample[growth.agreed(chosen)]
