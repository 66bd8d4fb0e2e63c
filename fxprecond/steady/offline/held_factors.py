"""The few factors on which full solves iterate: where they lie, and which serves a point."""

from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.weights import FittedWeights

#: The most factors that are held, and their largest share of the budget. Beyond five, the steps
#: that another saves cost less than it does. With one, `bracket` takes twice the steps.
_MOST, _SHARE = 5, 0.5
#: A point gets a factor of its own, while there is room, if ``‖I − P A‖ / ‖I‖`` is over this. With
#: no such limit, ranges of ±25% would take five factorizations in place of one.
_MISFIT = 0.3
#: A part that has shrunk this much is gone, so other parts must hold what it held.
_VANISHED = 1e-12


class FactorOwner(Protocol):
    """Adds factors to a pool, and knows how well they do. Collective."""

    def fit(self) -> FittedWeights:
        """The least-squares problem of ``‖I − P A‖``. Its first factors are the pool's."""

    def hold(self, value: Array) -> bool:
        """Have the pool hold a factor at one more point ``(1, parameters)``, if it may."""


class Weighting(NamedTuple):
    """The P of each of some points: a multiple of one factor. More would save no solves."""

    weights: Array  # (points, held factors)
    underestimate: Array  # the most by which P A may shrink an error, as far as that can be told


class HeldFactors:
    """Every method is collective, and gives the same on all ranks."""

    def __init__(self, pool: FactorPool[AffineMatrix], owner: FactorOwner) -> None:
        self._pool, self.owner = pool, owner

    @property
    def most(self) -> int:
        """How many factors are worth their memory."""
        return int(np.clip(_SHARE * self._pool.capacity, 1, _MOST))

    def weighting(self, values: Array, *, may_add: bool) -> Weighting:
        """If ``may_add``, points where P is poor first get factors."""
        pool, theta = self._pool, self._pool.matrix.coefficients(values)
        while True:
            fit, held = self.owner.fit(), len(pool.factors)
            matrices, moments = fit.normal_equations(theta)
            shares = (moments / np.maximum(np.einsum("pii->pi", matrices).real, 1e-300))[:, :held]
            gains = (shares * moments[:, :held].conj()).real / np.sum(abs(fit.triangle[:, -1]) ** 2)
            # Rounded, so that round-off, and so the number of ranks, has no say in the choice.
            shares, misfits = pool.comm.bcast((shares, np.sqrt(abs(1 - gains)).round(3)))
            best, least = misfits.argmin(axis=1), misfits.min(axis=1)
            is_wanted = may_add and least.max() > _MISFIT and held < self.most
            if not (is_wanted and self.owner.hold(values[[least.argmax()]])):
                weights = shares * np.eye(held)[best]
                return Weighting(weights, self._underestimate(theta, best, weights.sum(axis=1)))

    def _underestimate(self, theta: Array, chosen: Array, weights: Array) -> Array:
        """P A acts as ``λ a / a_i`` on an error that only one part a of the operator meets.

        A soft inclusion that was stiff at the factor's point thus hides errors from both P and the
        residual. The parts that are tried are each semidefinite term, and each diagonal entry.
        """
        held = self._pool.matrix.coefficients(np.array([f.value for f in self._pool.factors]))
        least = np.ones(len(theta))
        for point, (mine, theirs) in enumerate(zip(theta, held[chosen], strict=True)):
            with np.errstate(all="ignore"):
                gains = abs(weights[point] * (self._parts @ mine) / (self._parts @ theirs))
            least[point] = gains[gains > _VANISHED].min(initial=1)
        self._pool.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return 1 / least

    @cached_property
    def _parts(self) -> Array:
        """The matrix that takes θ to the parts."""
        comm, terms, diagonals = (
            self._pool.comm,
            self._pool.matrix.terms,
            self._pool.matrix.diagonals,
        )
        sums, sizes = (blocks.total(comm, each.sum(axis=0)) for each in (diagonals, abs(diagonals)))
        # The diagonal of a skew term is round-off, which may well have one sign.
        is_definite = (abs(sums) > 0.99 * sizes) & (sizes > [1e-3 * term.norm() for term in terms])
        return np.vstack([np.eye(len(terms))[comm.bcast(is_definite)], diagonals])
