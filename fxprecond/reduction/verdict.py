"""What full solves at a few random points say about a model under construction."""

from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.report import Check
from fxprecond.reduction.growth import Growth
from fxprecond.reduction.validation import compare

#: An estimate that is out by more than this factor is poor.
POOR = 2.0
#: The largest of 20 ratios covers 95% of points on average, but under 86% in one run of twenty.
#: For normal errors, this margin makes that 97%.
_OUTPUT_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Verdict:
    """The arrays have one entry for each point, but for ``spread``."""

    check: Check
    missed: Array  # the true error is over the tolerance
    misjudged: Array  # the estimate is poor
    underestimates: Array  # true error ÷ estimate
    spread: Array  # for each output, a bound on its true error ÷ the solution's estimated error


def judge(growth: Growth, values: Array, tol: float, noise: float) -> Verdict:
    """Solve in full at these points. ``noise`` is the relative error of round-off. Collective."""
    problem, system = growth.problem, growth.system
    no_floor = np.zeros(len(system.outputs))
    result = compare(problem, growth.pool, system, no_floor, growth.basis, values, tol)
    errors, effectivity = result.relative_error, result.effectivity
    round_off = max(100 * noise, 1e-13)
    counts = np.maximum(errors, result.relative_estimate) > max(round_off, 1e-3 * tol)
    rated = effectivity[counts & np.isfinite(effectivity)]
    usable = np.isfinite(result.estimate) & (result.estimate > 0)
    ratios = [errors[usable] / result.estimate[usable] for errors in result.output_errors.values()]
    return Verdict(
        check=Check(
            points=len(values),
            worst_error=float(errors.max()),
            under_tol=float((errors <= tol).mean()),
            lowest_effectivity=float(rated.min()) if len(rated) else np.nan,
            highest_effectivity=float(rated.max()) if len(rated) else np.nan,
        ),
        missed=errors > tol,
        misjudged=counts & ~((effectivity >= 1 / POOR) & (effectivity <= POOR)),
        underestimates=np.nan_to_num(1 / np.maximum(effectivity, 1e-300), nan=1),
        spread=_OUTPUT_MARGIN * np.array([each.max(initial=0) for each in ratios]),
    )
