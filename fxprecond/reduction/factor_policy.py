"""Which factorizations a model needs for its estimate to be right, judged without any solve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.inverse.greedy import companions, greedy
from fxprecond.reduction.growth import Growth

#: The misfit ‖I − PA‖ that is enough to steer the greedy, and enough for the final estimate.
STEERING, FINAL = 0.5, 0.3
#: ``P A`` may shrink no vector of the basis's span to less than this.
_LEAST_GAIN = 1 / 3
#: The points with the worst misfit get a closer look, and new factors are chosen among them.
_SHORTLIST = 200


@dataclass(frozen=True)
class FactorPolicy:
    """Every method is collective. ``strictness`` divides the misfits that are allowed."""

    growth: Growth
    strictness: float

    @property
    def _room(self) -> int:
        """Memory bounds the factorizations. So does the basis size, as both slow the queries."""
        most = min(max(2 * self.growth.size, 64), 128)
        return min(self.growth.room, most - len(self.growth.factors))

    def _allowed(self, misfit: float) -> float:
        # An inexact P_i misfits at its own point, and more of them will not do much better.
        floor = np.median(self.growth.misfits(self.growth.factors))
        return max(misfit / self.strictness, 1.25 * floor)

    def worth_keeping(self, values: Array, misfit: float) -> Array:
        """At which of these points P misfits by more than that, as far as there is room."""
        keep = self.growth.misfits(values) > self._allowed(misfit)
        return keep & (np.cumsum(keep) <= self._room)

    def top_up(self, training: Array, corners: Array, interrupted: Callable[[], bool]) -> float:
        """Factorize where P is worst until it is good everywhere. Returns the worst misfit left."""
        growth, values = self.growth, np.vstack([training, corners])
        # Few queries come near a corner, so the estimate may be rougher there.
        shares = np.repeat([1, FINAL / STEERING], [len(training), len(corners)])
        misfits, shortlist = np.empty(0), np.empty(0, int)

        def excess() -> Array:
            """Over 1 where P is not good enough."""
            nonlocal misfits, shortlist
            misfits = shares * growth.misfits(values)
            worst = np.argsort(-misfits)[:_SHORTLIST]
            shortlist = np.union1d(worst, np.arange(len(training), len(values)))
            scores = misfits / self._allowed(FINAL)
            if scores.max() <= 1:
                needed = _LEAST_GAIN * np.median(growth.gains(growth.factors))
                scores[shortlist] = needed / np.maximum(growth.gains(values[shortlist]), 1e-8)
            return scores

        def extend(worst: int) -> None:
            some = np.append(worst, shortlist)
            vectors = shares[some, None] * growth.misfit_vectors(values[some])
            chosen = companions(0, vectors, min(growth.batch, self._room), self._allowed(FINAL))
            growth.add_factors(values[some[growth.agreed(chosen)]])

        for scores in greedy(excess, extend):
            if scores.max() <= 1 or self._room <= 0 or interrupted():
                break
        return float(misfits.max())
