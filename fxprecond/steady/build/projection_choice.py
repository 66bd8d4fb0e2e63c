"""Galerkin's projection where it is as good, and the preconditioned one where that pays."""

import numpy as np

from fxprecond.steady.build.factor_policy import FactorPolicy
from fxprecond.steady.build.error_measure import Reading
from fxprecond.steady.build.tuning import DEAR_LOSS, FLAW, PATIENCE, RESOLVED, STEERING


def _loss(reading: Reading, negligible: float) -> float:
    """The answer's error ÷ the best in its basis, at the median point."""
    ratios = np.maximum(reading.gaps, negligible) / np.maximum(reading.tails, negligible)
    return float(np.quantile(ratios, 0.5, method="higher"))


def reconsider(policy: FactorPolicy, *, final: bool) -> bool:
    """Leave Galerkin's projection if it is poor and the other is not. Collective.

    The other is tried once at most. Returns whether it was taken.
    """
    training = policy.training
    growth, record = training.growth, training.record
    if record.lessons.settled:
        return False
    before = policy.read()[: policy.typical]
    # Until the basis resolves the solution, any projection is poor, and no few factors help.
    if not final and np.quantile(before.tails, 0.9) > RESOLVED:
        return False
    loss = _loss(before, policy.negligible)
    record.choice = f"its median error is {loss:.3g} times the best in the basis"
    # A penalty on boundary values drowns Galerkin's equations in round-off, and not the others.
    is_stuck = final and training.goal.tol > 0 and (before.limited & (before.excess > 1)).any()
    if loss <= (DEAR_LOSS if growth.solves.iterates else FLAW) and not is_stuck:
        return False
    record.learn(settled=True)
    factors = growth.factors
    growth.project(galerkin=False, factors=factors)
    # The more there is to gain, the more factors are tried before the first of them has to help.
    policy.top_up(1 if final else STEERING, PATIENCE * min(loss, DEAR_LOSS) ** 2)
    after = policy.read()[: policy.typical]
    mended = _loss(after, policy.negligible)
    if mended**2 < loss > FLAW or 2 * after.excess.max() < before.excess.max():
        record.choice = (
            f"its median error was {mended:.3g} times the best in the basis, and Galerkin's "
            f"{loss:.3g} times"
        )
        return True
    growth.project(galerkin=True, factors=factors)
    record.choice += ", and preconditioning did not mend that"
    return False
