"""Parameters, their laws, and the conversion of the user's points to arrays."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count, suggestion

type Points = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Parameter:
    """A real parameter, drawn from ``[low, high]``.

    Args:
        name: A word of letters, digits and underscores. Points and expressions use it.
        low: The lower end of the range.
        high: The upper end of the range.
        scale: ``"linear"`` for a uniform law, or ``"log"`` for a log-uniform one, which suits
            a range of several decades.
    """

    name: str
    low: float
    high: float
    scale: Literal["linear", "log"] = "linear"

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.isidentifier() or name == "pi":
            raise Error(
                f"{name!r} cannot name a parameter. Use letters, digits and underscores, "
                "start with a letter, and leave 'pi' to the constant."
            )
        check_choice("scale", self.scale, ("linear", "log"))
        try:
            low, high = float(self.low), float(self.high)
        except (TypeError, ValueError, OverflowError):
            low = high = math.nan
        subject = f"The range [{self.low}, {self.high}] of parameter {name!r}"
        if not math.isfinite(high - low):
            raise Error(f"{subject} must be two finite real numbers.")
        if low == high:
            raise Error(f"{subject} is empty. Widen it, or make {name} a constant.")
        if low > high:
            raise Error(f"{subject} is reversed. Give the lower end first.")
        if self.scale == "log" and low <= 0 <= high:
            raise Error(f"{subject} holds zero, which a log scale cannot. Use scale='linear'.")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)


class Parameters:
    """The parameters of a problem, in order. Iterate over it, or index it by name.

    Inside the library, points are *values*: an array ``(points, parameters)``.
    """

    def __init__(self, parameters: Iterable[Parameter], *, may_be_empty: bool = False) -> None:
        self._items = tuple(parameters) if isinstance(parameters, Iterable) else ()
        if not (self._items or may_be_empty) or not all(
            isinstance(p, Parameter) for p in self._items
        ):
            raise Error("parameters must list at least one fx.Parameter(name, low, high).")
        self.names = tuple(p.name for p in self._items)
        for name in self.names:
            if self.names.count(name) > 1:
                raise Error(f"Two parameters are named {name!r}. Give each its own name.")
        self._low = np.array([p.low for p in self._items])
        self._high = np.array([p.high for p in self._items])
        self._log = np.array([p.scale == "log" for p in self._items], bool)
        slack = 1e-12 * np.where(self._log, 0, self._high - self._low)
        self._floor = self._low - slack - 1e-12 * abs(self._low)
        self._ceiling = self._high + slack + 1e-12 * abs(self._high)

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._items)

    def __getitem__(self, name: str) -> Parameter:
        if name not in self.names:
            raise Error(f"There is no parameter {name!r}. {suggestion(name, self.names)}")
        return self._items[self.names.index(name)]

    def __repr__(self) -> str:
        return ", ".join(
            f"{p.name} in [{p.low:g}, {p.high:g}]" + (" (log)" if p.scale == "log" else "")
            for p in self._items
        )

    def sample(self, n: int, seed: int = 0) -> dict[str, Array]:
        """``n`` independent random points. They are not the points that a model trains on."""
        return self.to_points(self.draw(check_count("n", n, 0), seed))

    def draw(self, count: int, seed: int, *stream: int) -> Array:
        """Random values. Each ``stream`` is independent of the others with the same seed."""
        sequence = np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=stream)
        return self.from_unit(np.random.default_rng(sequence).random((count, len(self))))

    def _warped(self, values: Array) -> Array:
        return np.where(self._log, np.log(np.maximum(abs(values), 1e-300)), values)

    def from_unit(self, unit: Array) -> Array:
        """Map the unit cube, on which every law is uniform, to values."""
        low, high = self._warped(self._low), self._warped(self._high)
        values = low + unit * (high - low)
        values[:, self._log] = np.sign(self._low[self._log]) * np.exp(values[:, self._log])
        return np.clip(values, self._low, self._high)

    def to_unit(self, values: Array) -> Array:
        low, high = self._warped(self._low), self._warped(self._high)
        return (self._warped(values) - low) / (high - low)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest values that are not ``outside``."""
        return self._floor, self._ceiling

    def outside(self, values: Array) -> Array:
        """Which points leave the ranges by more than round-off."""
        return self._beyond(values).any(axis=1)

    def exceeded(self, values: Array) -> "Parameters":
        """The parameters whose ranges these points leave. There must be some."""
        return Parameters(itertools.compress(self._items, self._beyond(values).any(axis=0)))

    def _beyond(self, values: Array) -> Array:
        return (values < self._floor) | (values > self._ceiling)

    def to_points(self, values: Array) -> dict[str, Array]:
        return dict(zip(self.names, values.T.copy(), strict=True))

    def describe(self, point: Array) -> str:
        return ", ".join(f"{n}={v:.6g}" for n, v in zip(self.names, point, strict=True))

    def to_values(self, points: Points) -> tuple[Array, bool]:
        """The values of the user's points, and whether they were plain numbers."""
        if type(points) is dict and len(points) == len(self.names):
            # A single query's time goes mostly into NumPy's calls, and this takes one.
            numbers: list[Any] = [points.get(name) for name in self.names]
            if all(isinstance(each, float) for each in numbers) and math.isfinite(sum(numbers)):
                return np.array([numbers]), True
        if not hasattr(points, "keys"):
            raise Error(
                "Points are a mapping from parameter name to a number or a 1-D array, such as "
                f"{ {p.name: p.low for p in self._items[:1]} }; got {type(points).__name__}."
            )
        for name in points:
            if not isinstance(name, str):
                raise Error(
                    f"Points are keyed by the parameters' names ({', '.join(self.names)}), and one "
                    f"key is a {type(name).__name__}."
                )
            self[name]
        columns = [_column(points, name) for name in self.names]
        lengths = {column.size for column in columns} - {1}
        if len(lengths) > 1:
            sizes = ", ".join(f"{n} has {c.size}" for n, c in zip(self.names, columns, strict=True))
            raise Error(f"The arrays of points differ in length: {sizes}. Make them equal.")
        values = np.empty((lengths.pop() if lengths else 1, len(columns)))
        for index, column in enumerate(columns):
            values[:, index] = column
        if not np.isfinite(values).all():
            row, index = np.argwhere(~np.isfinite(values))[0]
            raise Error(
                f"Parameter {self.names[index]!r} is {values[row, index]} at point {row}. "
                "Give finite numbers."
            )
        return values, not any(column.ndim for column in columns)

    def to_value(self, point: Points) -> Array:
        """The values ``(1, parameters)`` of exactly one point."""
        values, _ = self.to_values(point)
        if len(values) != 1:
            raise Error(f"This call takes one point, and got {len(values)}. Loop over them.")
        return values


def _column(points: Points, name: str) -> Array:
    if name not in points:
        raise Error(f"Parameter {name!r} is missing from the points. Give it a value.")
    try:
        column = np.asarray(points[name])
    except ValueError:
        column = np.asarray(None)
    if column.dtype.kind == "c" and not column.imag.any():
        column = column.real
    if column.dtype.kind not in "fiu" or column.ndim > 1:
        raise Error(
            f"Parameter {name!r} must be a real number or a 1-D array of them; "
            f"it has type {column.dtype} and shape {column.shape}."
        )
    return column
