"""The few factors on which full solves iterate: where they lie, and how they are weighted."""

from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.inverse.span import Sketch, Span
from fxprecond.inverse.sparse import SparseWeights
from fxprecond.inverse.weight_rules import FreeWeights
from fxprecond.model.weights import FittedWeights
from fxprecond.problem.affine_problem import AffineProblem

#: The most factors that are held, and their largest share of the budget. Beyond five, the steps
#: that another saves cost less than it does.
_MOST, _SHARE = 5, 0.5
#: A point gets a factor of its own, while there is room, if ``‖I − P A‖ / ‖I‖`` is over this.
_MISFIT = 0.3
#: The most factors in one point's P. Each must pay for itself in steps, and mostly one is best.
_NONZEROS = 3
#: A part that has shrunk this much is gone, so other parts must hold what it held.
_VANISHED = 1e-12
#: Enough to tell which factors suit a point.
_SKETCH = Sketch("rademacher", columns=8, side="left", rows=128, seed=0)


class Keeper(Protocol):
    """Adds factors to a pool, and knows how well they do. Collective."""

    def fit(self) -> FittedWeights:
        """The least-squares problem of ``‖I − P A‖``. Its first factors are the pool's."""

    def hold(self, value: Array) -> bool:
        """Have the pool hold a factor at one more point ``(1, parameters)``, if it may."""


class SpanKeeper:
    """A keeper for a pool that no growing model fills."""

    def __init__(self, problem: AffineProblem, pool: FactorPool) -> None:
        self._problem, self._pool = problem, pool

    @cached_property
    def _span(self) -> Span:
        return Span(self._problem, self._pool, _SKETCH)

    def fit(self) -> FittedWeights:
        return self._span.fit

    def hold(self, value: Array) -> bool:
        self._span.add(value)
        return True


class Weighting(NamedTuple):
    """The P of each of some points."""

    weights: Array  # (points, held factors)
    blindness: Array  # the most by which P A may shrink an error, as far as that can be told


class HeldFactors:
    """Every method is collective, and gives the same on all ranks."""

    def __init__(self, pool: FactorPool, keeper: Keeper) -> None:
        self._pool, self._keeper = pool, keeper

    @property
    def most(self) -> int:
        """How many factors are worth their memory."""
        fitting = int(_SHARE * self._pool.budget / max(self._pool.factor_bytes, 1))
        return min(max(fitting, 1), _MOST)

    def weighting(self, values: Array, *, may_add: bool) -> Weighting | None:
        """If ``may_add``, points where P is poor first get factors. None if none is held."""
        pool, theta = self._pool, self._pool.matrix.coefficients(values)
        while True:
            weights, misfits = None, np.ones(len(values))
            if held := len(pool.factors):
                fit = _leading(self._keeper.fit(), held)
                rule = SparseWeights(FreeWeights(fit), fit, min(_NONZEROS, held), overhead=0)
                weights = rule(values, theta)
                misfits = np.linalg.norm(fit.residuals(theta, weights), axis=1)
                misfits /= np.linalg.norm(fit.triangle[:, -1]) or 1
            # Rounded, so that round-off, and so the number of ranks, has no say in the choice.
            weights, misfits = pool.comm.bcast((weights, np.round(misfits, 3)))
            is_wanted = may_add and misfits.max() > _MISFIT and held < self.most
            if not (is_wanted and self._keeper.hold(values[[misfits.argmax()]])):
                return None if weights is None else Weighting(weights, self._blind(theta, weights))

    def _blind(self, theta: Array, weights: Array) -> Array:
        """P A acts as ``a Σ λ_i / a_i`` on an error that only one part a of the operator meets.

        A soft region that was stiff at the factor's point thus hides errors from both P and the
        residual. The parts that are tried are each semidefinite term, and each diagonal entry.
        """
        matrix = self._pool.matrix
        held = matrix.coefficients(np.array([factor.value for factor in self._pool.factors]))
        least = np.ones(len(theta))
        for point, (mine, row) in enumerate(zip(theta, weights, strict=True)):
            for parts in self._parts:
                with np.errstate(all="ignore"):
                    gains = abs(parts @ mine * (1 / (parts @ held[row != 0].T) @ row[row != 0]))
                least[point] = gains[gains > _VANISHED].min(initial=least[point])
        self._pool.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return 1 / least

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Two matrices that take θ to the parts."""
        comm, terms = self._pool.comm, self._pool.matrix.terms
        diagonals = blocks.zeros(terms[0].local_size[0], len(terms))
        for column, term in zip(diagonals.T, terms, strict=True):
            diagonal = term.getDiagonal()
            column[:] = diagonal.array_r
            diagonal.destroy()
        sums, sizes = (blocks.total(comm, each.sum(axis=0)) for each in (diagonals, abs(diagonals)))
        # The diagonal of a skew term is round-off, which may well have one sign.
        is_definite = (abs(sums) > 0.99 * sizes) & (sizes > [1e-3 * term.norm() for term in terms])
        return np.eye(len(terms))[comm.bcast(is_definite)], diagonals


def _leading(fit: FittedWeights, count: int) -> FittedWeights:
    """The same problem with the first ``count`` factors alone."""
    terms = (fit.triangle.shape[1] - 1) // fit.factors
    return FittedWeights(fit.triangle[:, np.r_[: count * terms, -1]], count)
