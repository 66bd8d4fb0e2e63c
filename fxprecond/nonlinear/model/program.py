"""Scalar steps as data: a list of operations that NumPy runs on arrays of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import FUNCTIONS, OPERATIONS

#: What a program reads, in the order of its arguments.
INPUTS = ("variable", "field", "datum")
#: The number of operands of each operation that a program may hold.
ARITIES = {
    **dict.fromkeys(("Add", "Sub", "Mult", "Div", "Pow", "Lt", "LtE", "Eq", "NotEq"), 2),
    "USub": 1,
    **{name: count for name, (_, count) in FUNCTIONS.items()},
}
NAMES = ("number", *INPUTS, *ARITIES)

type _Instruction = tuple[Callable[..., Any], int, int, int, int]


@dataclass(frozen=True, eq=False)
class Program:
    """Step i is ``NAMES[operations[i]]``: a number, an input, or an operation on earlier steps."""

    operations: Array  # (steps,)
    operands: Array  # (steps, 3): earlier steps, or which input of its sort; the rest is 0
    numbers: Array  # (steps,): the value of a number
    results: Array  # steps

    def check(self, variables: int, fields: int, data: int) -> None:
        """Raise a ValueError unless it can run on that many inputs."""
        counts = dict(zip(INPUTS, (variables, fields, data), strict=True))
        for at, (code, operands) in enumerate(zip(self.operations, self.operands, strict=True)):
            name = NAMES[code]
            used = operands[: ARITIES.get(name, name in INPUTS)]
            if ((used < 0) | (used >= counts.get(name, at))).any():
                raise ValueError(f"its step {at}, {name}, reads what does not exist")
        if ((self.results < 0) | (self.results >= len(self.operations))).any():
            raise ValueError("a result of its steps does not exist")

    def first(self, count: int) -> "Program":
        """The program that stops once it has the first ``count`` results."""
        end = self.results[:count].max(initial=-1) + 1
        parts = (self.operations, self.operands, self.numbers)
        return Program(*(part[:end] for part in parts), self.results[:count])  # type: ignore[call-arg]

    def __reduce__(self) -> tuple[type, tuple[Array, ...]]:
        # Process pools copy a model, and the plan's closures cannot travel.
        return Program, (self.operations, self.operands, self.numbers, self.results)

    @cached_property
    def _plan(self) -> tuple[list[Any], list[tuple[int, int, int]], list[_Instruction], list[int]]:
        """Registers, what to load into them, the instructions, and the results' registers.

        A register is used again after its last reading, which keeps the arrays in the cache.
        """
        names = [NAMES[code] for code in self.operations]
        rows = [
            row[: ARITIES.get(n, 0)] for n, row in zip(names, self.operands.tolist(), strict=True)
        ]
        last = {operand: at for at, row in enumerate(rows) for operand in row}
        last |= dict.fromkeys(self.results.tolist(), -1)
        registers: list[Any] = []
        places: list[int] = []
        spare: list[int] = []
        loads, instructions = [], []
        for at, (name, row) in enumerate(zip(names, rows, strict=True)):
            spare += [places[each] for each in dict.fromkeys(row) if last[each] == at]
            if row and spare:
                places.append(spare.pop())
            else:
                places.append(len(registers))
                registers.append(self.numbers[at])
            if name in INPUTS:
                loads.append((places[at], INPUTS.index(name), int(self.operands[at, 0])))
            elif row:
                a, b, c = [places[each] for each in row] + [-1] * (3 - len(row))
                instructions.append((OPERATIONS[name], places[at], a, b, c))
        return registers, loads, instructions, [places[at] for at in self.results]

    def __call__(self, *inputs: Sequence[Any] | Array) -> list[Any]:
        """The results, from the variables, fields and data. All of them broadcast together."""
        registers, loads, instructions, results = self._plan
        found = registers.copy()
        for place, sort, index in loads:
            found[place] = inputs[sort][index]
        for function, place, a, b, c in instructions:
            if b < 0:
                found[place] = function(found[a])
            elif c < 0:
                found[place] = function(found[a], found[b])
            else:
                found[place] = function(found[a], found[b], found[c])
        return [found[place] for place in results]

    def table(self, shape: tuple[int, ...], *inputs: Sequence[Any] | Array) -> Array:
        """The results as one array ``(results, *shape)``."""
        table = np.empty((len(self.results), *shape))
        for index, result in enumerate(self(*inputs)):
            table[index] = result
        return table
