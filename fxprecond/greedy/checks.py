"""What full solves at a few points say about a model under construction."""

from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.training import CORNER_SLACK
from fxprecond.greedy.validation import Validation
from fxprecond.model.report import Check
from fxprecond.model.stacks import relative

#: An estimate that is out by this factor at one of twenty points is out by 2 at one in a hundred.
_POOR = 1.6


@dataclass(frozen=True, eq=False)
class Verdict:
    """The arrays have one entry for each point."""

    check: Check  # of the random points
    missed: Array  # the true error is over a tolerance
    misjudged: Array  # the estimate is poor
    underestimates: Array  # true error ÷ estimate


def _errors(truth: Validation, estimates: Estimates) -> Array:
    """As ``tol`` measures them. Round-off is no fault of a solution that is all offset."""
    errors = relative(truth.error, estimates.scales)
    is_round_off = estimates.limited | (truth.relative_error < 1e-14)
    return np.where(is_round_off, np.minimum(truth.relative_error, errors), errors)


def over_round_off(truth: Validation, estimates: Estimates) -> Array:
    """The points whose errors tell something of the model."""
    real = (~estimates.limited | (truth.effectivity < 1 / _POOR)) & (estimates.scales > 0)
    errors = np.minimum(truth.relative_error, _errors(truth, estimates))
    return real & (np.maximum(errors, truth.relative_estimate) > 1e-12)


def judge(truth: Validation, estimates: Estimates, goal: Goal, random: int) -> Verdict:
    """For ``random`` points, and then some corners."""
    errors, effectivity = _errors(truth, estimates), truth.effectivity
    slack = np.where(np.arange(len(errors)) < random, 1, CORNER_SLACK)
    over = relative(truth.error, estimates.scales) > goal.tol * slack
    for name, tol in goal.output_tol.items():
        over |= ~(truth.output_errors[name] <= tol * slack)
    real = over_round_off(truth, estimates)
    counts = real & (np.maximum(estimates.excess, estimates.excess / effectivity) > 1e-3)
    rated = effectivity[:random][(counts & np.isfinite(effectivity))[:random]]
    return Verdict(
        check=Check(
            points=random,
            worst_error=float(errors[:random].max()),
            under_tol=float((errors[:random] <= goal.tol).mean()),
            lowest_effectivity=float(rated.min()) if len(rated) else np.nan,
            highest_effectivity=float(rated.max()) if len(rated) else np.nan,
        ),
        missed=over & real,
        misjudged=counts & ~((effectivity >= 1 / _POOR) & (effectivity <= _POOR)),
        underestimates=np.nan_to_num(1 / np.maximum(effectivity, 1e-300), nan=1),
    )
