"""The paper's confidence intervals of the effectivity index."""

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.errors import Error, check_number


def smallest_interval(samples: ArrayLike, probability: float) -> tuple[float, float]:
    """The shortest interval that holds at least this fraction of the samples: the paper's I(p).

    A sample that is NaN, as an effectivity is where a point failed, counts as infinite. For the
    interval with the least ratio of its ends, give the samples' logarithms.
    """
    if probability != 1 and check_number("probability", probability, 0, 1) == 0:
        raise Error("probability must be more than 0, and at most 1.")
    given = np.asarray(samples)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "fiu":
        raise Error("samples must be a 1-D array of real numbers, such as validation.effectivity.")
    ordered = np.sort(np.where(np.isnan(given), np.inf, given))
    count = int(np.ceil(probability * len(ordered) * (1 - 1e-12)))
    lows, highs = ordered[: len(ordered) - count + 1], ordered[count - 1 :]
    with np.errstate(invalid="ignore"):
        first = np.argmin(np.nan_to_num(highs - lows, nan=np.inf, posinf=np.inf))
    return float(lows[first]), float(highs[first])
