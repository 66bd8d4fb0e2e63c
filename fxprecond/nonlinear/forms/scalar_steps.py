"""Scalar expressions as numbered steps, each held once, with their derivatives."""

import enum
import math
import random
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from fxprecond.base.expressions import OPERATIONS
from fxprecond.nonlinear.model.program import ARITIES, NAMES, Program

#: Up to this whole exponent, products are quicker than NumPy's power.
_SMALL_POWER = 8
#: Modulo 2¹²⁷ − 1, powers of two would repeat.
_PRIME = 2**127 - 25


class Depends(enum.IntFlag):
    """The sorts of leaf under a step."""

    VARIABLE = enum.auto()
    DATUM = enum.auto()
    FIELD = enum.auto()
    TEST = enum.auto()


class Steps:
    """A step is its number. It comes after its operands, and equal steps are one.

    Attributes:
        items: For each step its name, and then its operands; for a leaf, its key or value.
        depends: For each step, the ``Depends`` of its leaves.
    """

    def __init__(self) -> None:
        self.items: list[tuple[Any, ...]] = []
        self.depends: list[int] = []
        self._places: dict[tuple[Any, ...], int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def _put(self, item: tuple[Any, ...], depends: int) -> int:
        if item not in self._places:
            self._places[item] = len(self.items)
            self.items.append(item)
            self.depends.append(depends)
        return self._places[item]

    def number(self, value: float) -> int:
        return self._put(("number", float(value)), 0)

    def leaf(self, sort: Depends, key: Hashable) -> int:
        return self._put((str(sort.name).lower(), key), int(sort))

    def key(self, leaf: int) -> Any:
        return self.items[leaf][1]

    def operands(self, step: int) -> tuple[int, ...]:
        return self.items[step][1:] if self.items[step][0] in ARITIES else ()

    def __call__(self, name: str, *operands: int) -> int:
        """The step for one of ``ARITIES``, simplified."""
        depends = 0
        for operand in operands:
            depends |= self.depends[operand]
        if not depends:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name](*(np.float64(self.key(x)) for x in operands)))
        if name in ("Add", "Mult"):  # a number comes first
            operands = tuple(sorted(operands, key=lambda x: (bool(self.depends[x]), x)))
        simpler = self._simplified(name, *operands)
        return self._put((name, *operands), depends) if simpler is None else simpler

    def total(self, summands: Iterable[int]) -> int:
        return self._folded("Add", self.zero, summands)

    def product(self, factors: Iterable[int]) -> int:
        return self._folded("Mult", self.one, factors)

    def _folded(self, name: str, result: int, steps: Iterable[int]) -> int:
        for step in steps:
            result = self(name, result, step)
        return result

    def _simplified(self, name: str, a: int, b: int = 0, c: int = 0) -> int | None:
        match name, self.items[a], self.items[b]:
            case ("Add", ("number", 0), _) | ("Mult", ("number", 1), _):
                return b
            case ("Mult" | "Div", ("number", 0), _) | ("Sub", _, ("number", 0)):
                return a
            case ("Sub", ("number", 0), _) | ("Mult", ("number", -1), _):
                return self("USub", b)
            case "Add" | "Sub", _, _ if a == b:
                return self("Mult", self.number(2 * (name == "Add")), a)
            case "Add" | "Sub", _, ("USub", x):
                return self("Sub" if name == "Add" else "Add", a, x)
            case "Add", ("USub", x), _:
                return self("Sub", b, x)
            case "USub", ("USub", x), _:
                return x
            case "Mult" | "Div", ("USub", x), _:
                return self("USub", self(name, x, b))
            case "Mult" | "Div", _, ("USub", x):
                return self("USub", self(name, a, x))
            case "Mult", ("number", _), ("Mult", x, y) if not self.depends[x]:
                return self("Mult", self("Mult", a, x), y)
            case "Div", _, ("number", _):
                return self("Mult", self("Div", self.one, b), a)
            case "Pow", _, ("number", exponent):
                return self._power(a, exponent)
            case "where", ("number", value), _:
                return b if value else c
            case "where", _, _ if b == c:
                return b
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self("sqrt", base)
        if not exponent.is_integer() or abs(exponent) > _SMALL_POWER:
            return None
        if exponent < 0:
            return self("Div", self.one, self("Pow", base, self.number(-exponent)))
        half = self("Pow", base, self.number(exponent // 2)) if exponent > 1 else self.one
        return self.product([half, half, *[base] * int(exponent % 2)])

    def under(self, results: Iterable[int], opens: Callable[[int], Any] | None = None) -> list[int]:
        """The steps that these need, in order. Only those that it ``opens`` need their operands."""
        found = set(waiting := list(results))
        while waiting:
            if opens is None or opens(waiting[-1]):
                new = set(self.operands(waiting.pop())) - found
                found |= new
                waiting += new
            else:
                waiting.pop()
        return sorted(found)

    def leaves(self, results: Iterable[int], sort: Depends) -> list[int]:
        return [x for x in self.under(results) if self.depends[x] == sort and not self.operands(x)]

    def slopes(self, results: Sequence[int], leaf: int) -> list[int]:
        """The derivatives by one leaf, in forward mode. At a kink, that of the branch taken."""
        found, zero = {leaf: self.one}, self.zero
        for step in self.under(results, lambda x: self.depends[x] & self.depends[leaf]):
            name, operands = self.items[step][0], self.operands(step)
            changes = [found.get(x, zero) for x in operands]
            if all(change == zero for change in changes):
                continue
            if name in ("Add", "Sub", "USub"):
                found[step] = self(name, *changes)
            elif name == "where":
                found[step] = self(name, operands[0], *changes[1:])
            elif name in ("min", "max"):
                is_first = self("Lt", *operands[:: 1 if name == "min" else -1])
                found[step] = self("where", is_first, *changes)
            else:
                parts = [(place, x) for place, x in enumerate(changes) if x != zero]
                found[step] = self.total(self("Mult", self._partial(step, k), x) for k, x in parts)
        return [found.get(result, zero) for result in results]

    def _partial(self, y: int, place: int) -> int:
        """The derivative of step y by one of its operands."""
        (name, a, *more), s, n, one = self.items[y], self, self.number, self.one
        b = more[0] if more else a
        match name, place:
            case "Mult", _:
                return a if place else b
            case "Div", _:
                return s("Mult", s("Div", one, b), s("USub", y) if place else one)
            case "Pow", 0:
                return s("Mult", b, s("Pow", a, s("Sub", b, one)))
            case "Pow", _:
                return s("where", y, s("Mult", y, s("log", a)), s.zero)
            case "atan2", _:
                square = s("Add", s("Mult", a, a), s("Mult", b, b))
                return s("Div", s("USub", a) if place else b, square)
            case "bessel_j" | "bessel_y" | "bessel_i" | "bessel_k", _:
                below, above = (s(name, s("Add", a, n(shift)), b) for shift in (-1, 1))
                both = s("Sub" if name[-1] in "jy" else "Add", below, above)
                return s("Mult", n(-0.5 if name[-1] == "k" else 0.5), both)
        rules: dict[str, Callable[[], int]] = {
            "sqrt": lambda: s("Div", n(0.5), y),
            "exp": lambda: y,
            "log": lambda: s("Div", one, a),
            "sin": lambda: s("cos", a),
            "cos": lambda: s("USub", s("sin", a)),
            "tan": lambda: s("Add", one, s("Mult", y, y)),
            "sinh": lambda: s("cosh", a),
            "cosh": lambda: s("sinh", a),
            "tanh": lambda: s("Sub", one, s("Mult", y, y)),
            "asin": lambda: s("Div", one, s("cos", y)),
            "acos": lambda: s("Div", n(-1), s("sin", y)),
            "atan": lambda: s("Div", one, s("Add", one, s("Mult", a, a))),
            "abs": lambda: s("sign", a),
            "erf": lambda: s("Mult", n(2 / math.pi**0.5), s("exp", s("USub", s("Mult", a, a)))),
            **dict.fromkeys(("sign", "Lt", "LtE", "Eq", "NotEq"), lambda: s.zero),
        }
        return rules[name]()

    def merged(self, results: Sequence[int]) -> list[int]:
        """These steps, with the first in place of any that arithmetic alone shows to equal it.

        Half of an energy's tangents go in this way. It is Schwartz and Zippel's test: the steps
        are run in a finite field, where leaves and functions take random values.
        """
        found: dict[int, int] = {}
        for step in self.under(results):
            name, operands = self.items[step][0], [found[x] for x in self.operands(step)]
            match name, *operands:
                case ("number",) if math.isfinite(self.key(step)):
                    top, bottom = self.key(step).as_integer_ratio()
                    value = top * pow(bottom, -1, _PRIME)
                case "Add" | "Sub" | "USub" | "Mult", *_:
                    value = OPERATIONS[name](*operands)
                case "Div", a, b if b:
                    value = a * pow(b, -1, _PRIME)
                case _:
                    value = random.Random(f"{name} {operands or step}").getrandbits(128)
            found[step] = value % _PRIME
        first: dict[int, int] = {}
        return [first.setdefault(found[step], step) for step in results]

    def data_of(self, results: Sequence[int]) -> list[int]:
        """The largest parts of these steps that hold data alone."""
        steps = self.under(results, lambda x: self.depends[x] != Depends.DATUM)
        return [x for x in steps if self.depends[x] == Depends.DATUM]

    def program(
        self, results: Sequence[int], fields: Sequence[int] = (), data: Sequence[int] = ()
    ) -> Program:
        """The program whose inputs are these steps. Each result comes as early as it can."""
        inputs = {x: ("field", k) for k, x in enumerate(fields)}
        inputs |= {x: ("datum", k) for k, x in enumerate(data)}
        places: dict[int, int] = {}
        for result in results:
            for step in self.under([result], lambda x: x not in inputs and x not in places):
                places.setdefault(step, len(places))
        table, numbers = np.zeros((len(places), 4), np.int64), np.zeros(len(places))
        for step, place in places.items():
            name, *rest = inputs.get(step, self.items[step])
            table[place, 0] = NAMES.index(name)
            if name == "number":
                numbers[place] = np.nan_to_num(rest[0])  # as in a branch that is never taken
            else:
                table[place, 1 : 1 + len(rest)] = (
                    [places[x] for x in rest] if name in ARITIES else rest
                )
        found = np.array([places[x] for x in results], np.int64)
        return Program(table[:, 0].copy(), table[:, 1:].copy(), numbers, found)
