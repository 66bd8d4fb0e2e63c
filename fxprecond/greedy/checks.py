"""What full solves at a few points say about a model under construction."""

from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.validation import Validation, compare
from fxprecond.model.answer import noise, unknown_part
from fxprecond.model.report import Check
from fxprecond.model.stacks import relative
from fxprecond.steady.build.error_measure import Reading
from fxprecond.steady.build.growth import Growth
from fxprecond.steady.build.tuning import CLOSE, FLAW, POOR, RIM_SLACK, SPREAD
from fxprecond.steady.model.equations import ReducedSystem


@dataclass(frozen=True, eq=False)
class Verdict:
    """The arrays have one entry for each point, but for ``spread``."""

    check: Check  # of the random points
    missed: Array  # the true error is over a tolerance
    misjudged: Array  # the estimate is poor
    underestimates: Array  # true error ÷ estimate
    spread: Array  # for each output, the factor on the unknown part of its error


def judge(
    growth: Growth, system: ReducedSystem, goal: Goal, values: Array, reading: Reading, random: int
) -> Verdict:
    """Solve in full at these points: ``random`` ones, and then some on the rim. Collective."""
    names, basis = list(system.outputs), growth.basis[:, : system.vectors]
    result = compare(growth.solves, system, np.zeros(len(names)), basis, values, goal.tol)
    # In time, a scale can exceed the norm.
    errors = np.minimum(result.relative_error, relative(result.error, reading.scales))
    effectivity = result.effectivity
    slack = np.where(np.arange(len(values)) < random, 1, RIM_SLACK)
    over = relative(result.error, reading.scales) > goal.tol * slack
    for name, tol in goal.output_tol.items():
        over |= ~(result.output_errors[name] <= tol * slack)
    real = ~reading.limited | (effectivity < 1 / POOR)
    real &= reading.scales > 0
    real &= np.maximum(errors, result.relative_estimate) > 1e-12
    counts = real & (np.maximum(reading.excess, reading.excess / effectivity) > 1e-3)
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
        misjudged=counts & ~((effectivity >= 1 / POOR) & (effectivity <= POOR)),
        underestimates=np.nan_to_num(1 / np.maximum(effectivity, 1e-300), nan=1),
        spread=_spread(system, values[:random], result, real[:random]),
    )


def _spread(system: ReducedSystem, values: Array, result: Validation, real: Array) -> Array:
    """For each output, a factor on the unknown part of its error that covers 95% of points."""
    chunks, count = list(system.solve(values)), len(values)
    units = np.vstack([unknown_part(system, solved) for solved in chunks])
    known = np.vstack([solved.refinements for solved in chunks])
    errors = np.reshape([y[:count] for y in result.outputs.values()], (-1, count)).T
    is_real = np.isreal(errors).all(axis=0)
    errors = errors - np.vstack([solved.outputs + solved.corrections for solved in chunks])
    errors, known = (np.where(is_real, each.real, each) for each in (errors, known))
    round_off = 10 * np.vstack(list(map(noise, chunks)))

    def in_units(sizes: Array) -> Array:
        ratios = np.maximum(sizes - round_off, 0) / units
        return np.where(np.isfinite(ratios) & real[:, None], ratios, 0)

    # The second largest of 20 ratios covers 90% of points, and the known part's sign half of the
    # rest. The largest is too often an outlier.
    needed = FLAW * np.quantile(in_units(abs(errors - known)), 0.95, axis=0)
    # Twenty points tell little of a tail, so take more wherever the estimate stays close with it.
    affordable = np.median(in_units(CLOSE * abs(errors) - abs(known)), axis=0)
    return np.maximum(needed, np.clip(affordable, SPREAD, CLOSE * SPREAD))
