"""``name=value`` on the command line: the points of ``--at``, and ``--output-tol``."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.files.text import number_in

MAX_POINTS = 10_000_000


def parse_assignments(assignments: Sequence[str], parameters: Parameters) -> dict[str, Array]:
    """Points from ``name=value`` and ``name=low:high:count``. Several ranges make a grid."""
    texts = _pairs("--at", assignments, f"{parameters.names[0]}=1, or =1:2:10 for a sweep")
    axes = {n: _axis(n, text, parameters[n].scale == "log") for n, text in texts.items()}
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise Error(f"--at makes {count:,} points, and the limit is {MAX_POINTS:,}. Use fewer.")
    grid = np.meshgrid(*axes.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, grid, strict=True)}


def parse_tolerances(assignments: Sequence[str]) -> dict[str, float]:
    """Outputs' tolerances, by name."""
    texts = _pairs("--output-tol", assignments, "mean=0.01")
    for name, text in texts.items():
        if not 0 < number_in(text) < math.inf:
            raise Error(f"Cannot read --output-tol {name}={text}. Give a positive number.")
    return {name: number_in(text) for name, text in texts.items()}


def _pairs(flag: str, assignments: Sequence[str], example: str) -> dict[str, str]:
    texts = {}
    for part in (part for given in assignments for part in re.split(r",(?=[^,]*=)", given)):
        name, equals, text = (word.strip() for word in part.partition("="))
        if not equals:
            raise Error(f"{flag} takes name=value, such as {example}: {part!r}.")
        if name in texts:
            raise Error(f"{flag} gives {name!r} twice. Give it once, as in {example}.")
        texts[name] = text
    return texts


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
