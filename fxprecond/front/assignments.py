"""``name=value`` on the command line: the points of ``--at``, and ``--output-tol``."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.files.text import number_in

MAX_POINTS = 10_000_000


def parse_assignments(assignments: Sequence[str], parameters: Parameters) -> dict[str, Array]:
    """Points from ``name=value`` and ``name=low:high:count``. Several ranges make a grid."""
    axes: dict[str, Array] = {}
    for name, text in _pairs("--at", assignments, f"{parameters.names[0]}=1"):
        if name in axes:
            raise Error(f"--at gives {name!r} twice. For a sweep, write {name}=low:high:count.")
        axes[name] = _axis(name, text, parameters[name].scale == "log")
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise Error(f"--at makes {count:,} points, and the limit is {MAX_POINTS:,}. Use fewer.")
    grid = np.meshgrid(*axes.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, grid, strict=True)}


def parse_tolerances(assignments: Sequence[str]) -> dict[str, float]:
    """Outputs' tolerances, by name."""
    tolerances: dict[str, float] = {}
    for name, text in _pairs("--output-tol", assignments, "mean=0.01"):
        if name in tolerances:
            raise Error(f"--output-tol gives {name!r} twice. Remove one.")
        tolerances[name] = number_in(text)
        if not 0 < tolerances[name] < math.inf:
            raise Error(f"Cannot read --output-tol {name}={text}. Give a positive number.")
    return tolerances


def _pairs(flag: str, assignments: Sequence[str], example: str) -> Iterator[tuple[str, str]]:
    for assignment in assignments:
        for part in re.split(r",(?=[^,]*=)", assignment):
            name, equals, text = (word.strip() for word in part.partition("="))
            if not equals:
                raise Error(f"{flag} takes name=value, such as {example}: {part!r}.")
            yield name, text


def _axis(name: str, text: str, is_log: bool) -> Array:
    numbers = [number_in(word) for word in text.split(":")]
    match numbers if np.isfinite(numbers).all() else None:
        case [value]:
            return np.array([value])
        case [low, high, count] if count.is_integer() and 1 <= count <= MAX_POINTS:
            spaced = np.geomspace if is_log and low * high > 0 else np.linspace
            return spaced(low, high, int(count))
    raise Error(
        f"Cannot read --at {name}={text}. Give a finite number with a decimal point, or "
        f"low:high:count with a count up to {MAX_POINTS:,}."
    )
