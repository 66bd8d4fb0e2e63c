"""The choice of interpolation points by the Frobenius residual."""

import warnings
from functools import partial

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.algebra.pivoting import worst
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.inverse.distance import distances
from fxprecond.inverse.interpolated import InterpolatedInverse
from fxprecond.inverse.weight_rules import DEPENDENT


def grow_by_residual(inverse: InterpolatedInverse, training: Array, size: int) -> None:
    """The paper's Algorithm 3: add the point where ``‖I − P A‖`` is largest. Collective.

    It stops short of ``size`` once P is the inverse at every training point, or memory is full.
    """
    span, problem = inverse.span, inverse.span.problem
    while len(span) < size:
        residuals = partial(inverse.residuals_at, inverse.current_weights())
        found = share_out(problem.comm, residuals, np.vstack([span.values, training]))
        # An inexact P_i leaves a residual at its own point, which more points there cannot mend.
        own = found[distances(problem.parameters, training, span.values).argmin(axis=1)]
        scores = np.sqrt(abs(found[len(span) :] ** 2 - own**2))
        if scores.max() <= DEPENDENT * np.sqrt(problem.size):
            return
        try:
            span.check_room(len(span) + 1)
        except Error as full:
            message = f"The greedy stopped at {len(span)} of {size} points. {full}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
            return
        span.add(training[[worst(scores)]])
