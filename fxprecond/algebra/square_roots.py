"""Approximations of √x on an interval, with a small relative error at both of its ends."""

import itertools
import math

import numpy as np
import scipy.optimize
from numpy.polynomial import chebyshev

from fxprecond.base.arrays import Array

#: The relative error of either approximation: small beside the probes' own spread.
ROOT_ERROR = 0.03
_REWEIGHTINGS = 6


def polynomial_degree(low: float, high: float) -> int:
    """The degree that reaches ``ROOT_ERROR`` on ``[low, high]``."""
    return math.ceil(0.55 * math.sqrt(high / low)) + 1


def polynomial_root(low: float, high: float) -> Array:
    """The Chebyshev coefficients on ``[low, high]`` of a polynomial near √x."""
    degree = polynomial_degree(low, high)
    nodes = np.cos(np.linspace(0, np.pi, 6 * degree + 8))
    x = low + (high - low) * (nodes + 1) / 2
    table = chebyshev.chebvander(nodes, degree) / np.sqrt(x)[:, None]
    weights = np.ones(len(x))
    for _ in range(_REWEIGHTINGS):  # Lawson's iteration, from least squares towards minimax
        coefficients = np.linalg.lstsq(weights[:, None] * table, weights)[0]
        errors = abs(table @ coefficients - 1)
        weights = weights * np.sqrt(errors / (errors.max() or 1) + 0.01)
    return coefficients


def rational_root(low: float, high: float) -> tuple[Array, Array]:
    """The fewest shifts t, and weights w, with √x ≈ w₀ + w₁ x + Σ w_(2+j) x / (x + t_j)."""
    x = np.geomspace(low, high, 400)[:, None]
    for count in itertools.count():
        shifts = np.geomspace(low, high, count + 2)[1:-1]
        table = np.hstack([np.ones_like(x), x, x / (x + shifts)]) / np.sqrt(x)
        sizes = table.max(axis=0)
        weights = scipy.optimize.nnls(table / sizes, np.ones(len(x)))[0] / sizes
        if abs(table @ weights - 1).max() <= ROOT_ERROR or count > np.log10(high / low):
            return shifts, weights
    raise AssertionError
