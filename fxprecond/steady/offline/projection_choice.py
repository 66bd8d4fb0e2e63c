"""Galerkin's projection where it is as good, and the preconditioned one where that pays."""

from typing import NamedTuple

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.training import CORNER_SLACK, Training, ranking
from fxprecond.model.stacks import relative
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.steady.offline.factor_policy import ALLOWED, NEGLIGIBLE, PATIENCE, FactorPolicy

#: Where factors are dear, Galerkin's projection may lose this factor: a few more vectors mend it.
#: Held to ``ALLOWED``, `bracket` takes twice the factorizations.
_DEAR_LOSS = 4.0
#: A projection is judged only once the best error in the basis is under this at 90% of points.
#: Judged sooner, `patches` takes the preconditioned one, and builds four times as long.
_RESOLVED = 0.05
#: The strictness for P while the basis grows. It is then judged on few spare vectors.
#: At 1, the estimate of `films` is out by 8 at some points.
STEERING = 0.4


class Choice(NamedTuple):
    galerkin: bool
    settled: bool  # for good
    reason: str


def first_choice(problem: AffineProblem, asked: str, earlier: SteadyModel | None) -> Choice:
    """Collective."""
    if asked != "auto":
        return Choice(asked == "galerkin", True, "as was asked")
    diagonals = sum(abs(blocks.diagonal(term)) for term in problem.operator.terms)
    if problem.comm.allreduce(int(np.sum(diagonals == 0))):  # as pressures have no entry there
        return Choice(False, True, "Galerkin's is not stable on a saddle point")
    if earlier is not None and earlier.settled:
        report = earlier.contents.report
        reason = "".join(report.choices[:1]).partition("; ")[2]
        return Choice(report.projection == "galerkin", True, reason)
    return Choice(True, False, "the other has not been needed")


def _loss(estimates: Estimates) -> float:
    """The answer's error ÷ the best in its basis, at the median point."""
    ratios = np.maximum(estimates.known, NEGLIGIBLE) / np.maximum(estimates.best, NEGLIGIBLE)
    return float(np.quantile(ratios, 0.5, method="higher"))


def reconsidered(policy: FactorPolicy, *, final: bool) -> Choice | None:
    """Leave Galerkin's projection if it is poor and the other is not. None if it is too early.

    The other is tried once at most. Collective.
    """
    growth, before = policy.growth, policy.typical()
    # Until the basis resolves the solution, any projection is poor, and no few factors help.
    if not final and np.quantile(before.best, 0.9) > _RESOLVED:
        return None
    loss = _loss(before)
    reason = f"its median error is {loss:.3g} times the best in the basis"
    # A penalty on boundary values drowns Galerkin's equations in round-off, and not the others.
    is_stuck = (
        final and policy.training.goal.tol > 0 and (before.limited & (before.excess > 1)).any()
    )
    if loss <= (_DEAR_LOSS if growth.solves.iterates else ALLOWED) and not is_stuck:
        return Choice(True, False, reason)
    factors = growth.factors
    growth.project(galerkin=False, factors=factors)
    # The more there is to gain, the more factors are tried before the first of them has to help.
    # With less patience, `films` stays with Galerkin's.
    policy.top_up(1 if final else STEERING, PATIENCE * min(loss, _DEAR_LOSS) ** 2)
    after = policy.typical()
    mended = _loss(after)
    if mended**2 < loss > ALLOWED or 2 * after.excess.max() < before.excess.max():
        reason = f"its median error was {mended:.3g} times the best in the basis"
        return Choice(False, True, f"{reason}, and Galerkin's {loss:.3g} times")
    # Kept regardless, it makes the elastic patches build over three times as long.
    growth.project(galerkin=True, factors=factors)
    return Choice(True, True, f"{reason}, and preconditioning did not mend that")


def nearly_singular(training: Training, sizes: Sizes, estimates: Estimates) -> Array:
    """Points that the projection alone makes miss by far, the worst first.

    Where P is poor, the preconditioned equations can be nearly singular in a region that few
    random points meet. The projection's loss rises towards it, so climb that from all training
    points. Without this, one point of `opus` in 3,000 can be out by 200 tol. Collective.
    """
    parameters, values = training.domain.coordinates, training.values
    starts = training.domain.sample // 16
    for reach in 0.5 ** np.arange(1, 5):
        losses = np.where(estimates.limited, 0, relative(estimates.known, estimates.best))
        best = ranking(losses)[:starts]
        centres = parameters.to_unit(values[best]).repeat(32, axis=0)
        moves = parameters.to_unit(training.draw(len(centres), Stream.FRESH)) - 0.5
        near = parameters.from_unit(np.clip(centres + reach * moves, 1e-3, 1 - 1e-3))
        values = np.vstack([values[best], near])
        estimates = estimates[best] + training.estimate_at(near, sizes)
    is_lost = (estimates.excess > CORNER_SLACK) & (estimates.known > 2 * estimates.best)
    is_lost &= ~estimates.limited
    return values[is_lost][ranking(estimates.excess[is_lost])[:starts]]
