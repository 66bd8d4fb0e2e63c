"""Coefficient functions as data: text in a small grammar, evaluated without running any code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion
from fxprecond.base.parameters import Parameters

MAX_LENGTH = 20_000
MAX_DEPTH = 150


def _special(name: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        import scipy.special  # slow to import, and few models need it

        return getattr(scipy.special, name)(*arguments)

    return call


_NUMPY_NAMES = (
    "sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan abs sign conj real imag"
)

#: name -> (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _NUMPY_NAMES.split()},
    "atan2": (np.arctan2, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
    "erf": (_special("erf"), 1),
    **{f"bessel_{kind}": (_special(f"{kind}v"), 2) for kind in "jyik"},
}


def _indicator(comparison: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: comparison(left, right) * 1.0


#: What each step does. Operators go by their names in ``ast``.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "Lt": _indicator(np.less),
    "LtE": _indicator(np.less_equal),
    "Gt": _indicator(np.greater),
    "GtE": _indicator(np.greater_equal),
    "Eq": _indicator(np.equal),
    "NotEq": _indicator(np.not_equal),
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?j?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)


class Operation(NamedTuple):
    """One of ``OPERATIONS`` on the results of earlier steps, or a "parameter" or a "number"."""

    name: str
    operands: tuple[int, ...] = ()
    word: str = ""  # the parameter's name, or the number's digits

    @property
    def number(self) -> np.inexact:
        """A NumPy scalar, so that 1/0 and 9**9**9 give infinity at once."""
        return np.complex128(self.word) if self.word.endswith("j") else np.float64(self.word)


class Coefficients:
    """Scalar functions of the parameters (the paper's Φ_k), evaluated together.

    The grammar has numbers (``2``, ``1.0D-3``, ``2j``), ``pi``, parameter names,
    ``+ - * / ** ^``, comparisons that give 0 or 1, brackets, and ``FUNCTIONS``.

    Attributes:
        steps: The parameters, then each distinct part of the texts, after its operands.
        results: The step that gives each coefficient.
    """

    def __init__(self, texts: Iterable[str], parameters: Parameters) -> None:
        self.texts = tuple(texts)
        self.parameters = parameters
        places = {Operation("parameter", (), name): at for at, name in enumerate(parameters.names)}
        self.results = [_Parser(text, parameters.names, places).parse() for text in self.texts]
        self.steps = list(places)

    def __len__(self) -> int:
        return len(self.texts)

    def __add__(self, other: "Coefficients") -> "Coefficients":
        places = {step: at for at, step in enumerate(self.steps)}
        moved: list[int] = []
        for step in other.steps:
            step = step._replace(operands=tuple(moved[at] for at in step.operands))
            moved.append(places.setdefault(step, len(places)))
        joined = Coefficients([], self.parameters)
        joined.texts, joined.steps = self.texts + other.texts, list(places)
        joined.results = self.results + [moved[at] for at in other.results]
        return joined

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Process pools copy a model; the program's closures cannot travel, but the texts can.
        return Coefficients, (self.texts, self.parameters)

    @cached_property
    def _program(self) -> tuple[list[Any], list[tuple[Any, ...]]]:
        """The value of each step that holds no parameter, and instructions for the others.

        An instruction is a step's place, function and operands, and those that it is last to use.
        """
        last = {operand: at for at, step in enumerate(self.steps) for operand in step.operands}
        last |= dict.fromkeys(self.results, -1)
        known: list[Any] = [step.number if step.name == "number" else None for step in self.steps]
        instructions = []
        for at, (name, operands, _) in enumerate(self.steps):
            if any(known[operand] is None for operand in operands):
                spent = [operand for operand in operands if last[operand] == at]
                instructions.append((at, OPERATIONS[name], operands, spent))
            elif operands:
                known[at] = OPERATIONS[name](*[known[operand] for operand in operands])
        return known, instructions

    def trace(self, values: Array, keep: bool = True) -> list[Any]:
        """Each step's value: a number or ``(points,)``. Without ``keep``, only the results'."""
        try:
            with np.errstate(all="ignore"):
                return self._run(np.asarray(values, np.result_type(float, values)), keep)
        except TypeError:
            raise Error(
                "A coefficient gives a complex number to atan2 or as a Bessel function's order. "
                "Wrap that argument in real()."
            ) from None

    def _run(self, values: Array, keep: bool) -> list[Any]:
        known, instructions = self._program
        found = known.copy()
        # Arithmetic on scalars is ten times as fast as on arrays of one entry.
        is_single = len(values) == 1
        found[: len(self.parameters)] = values[0] if is_single else values.T
        keep |= is_single
        for at, function, operands, spent in instructions:
            if len(operands) == 2:  # nearly all steps, and a list would double their cost
                found[at] = function(found[operands[0]], found[operands[1]])
            else:
                found[at] = function(*[found[operand] for operand in operands])
            if not keep:
                for operand in spent:
                    found[operand] = None
        return found

    def unchecked(self, values: Array) -> Array:
        """The coefficients ``(points, terms)``, NaN or infinite where they are undefined."""
        found = self.trace(values, keep=False)
        results = [found[at] for at in self.results]
        if len(values) == 1:
            return np.array([results])
        table = np.empty((len(values), len(results)), np.result_type(float, *results))
        for index, result in enumerate(results):
            table[:, index] = result
        return table

    def __call__(self, values: Array) -> Array:
        """The coefficients ``(points, terms)``, all finite."""
        table = self.unchecked(values)
        if not np.isfinite(table).all():
            row, term = np.argwhere(~np.isfinite(table))[0]
            raise Error(
                f"The coefficient {_quoted(self.texts[term])} is {table[row, term]} at "
                f"{self.parameters.describe(values[row])}. "
                + Coefficients([self.texts[term]], self.parameters)._mend(values[row])
            )
        return table

    def _mend(self, value: Array) -> str:
        """What to do about a coefficient that is not finite at this point."""
        found = self.trace(value[None])
        for (name, operands, _), result in zip(self.steps, found, strict=True):
            given = [found[operand] for operand in operands]
            if name in _LEAVE_THE_REAL_LINE and np.isnan(result) and np.isfinite(given).all():
                what, example = (name, f"{name}(x + 0j)") if name != "Pow" else _POWER
                return (
                    f"The {what} of {given[0]:.6g} is not real. If you mean its complex value, add "
                    f"+0j, as in {example}; otherwise narrow the ranges."
                )
        return "Mend it, or narrow the ranges."


_LEAVE_THE_REAL_LINE = ("sqrt", "log", "log10", "asin", "acos", "Pow")
_POWER = "power", "(x + 0j)**0.5"


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


class _Parser:
    """Python's parser finds the structure, after every name and number is made a placeholder.

    So a parameter may be called ``lambda`` or ``ν``, and no other Python syntax gets through.
    """

    def __init__(self, text: str, names: tuple[str, ...], places: dict[Operation, int]) -> None:
        if not isinstance(text, str):
            raise Error(f"A coefficient is text, such as '1' or 'c*v'; got {text!r}.")
        self._text = text
        self._names = names
        self._places = places
        self._words: dict[str, str] = {}

    def _refuse(self, cause: str) -> Error:
        return Error(f"Cannot read the coefficient {_quoted(self._text)}: {cause}")

    def parse(self) -> int:
        """Add the text's new steps to ``places``, and return the place of its result."""
        if len(self._text) > MAX_LENGTH:
            raise self._refuse(f"it is longer than {MAX_LENGTH} characters. Shorten it.")
        source = " ".join(self._translate(token) for token in _TOKEN.finditer(self._text))
        try:
            tree = ast.parse(source, mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refuse(
                "it is not a formula, or it is nested too deeply. Check the brackets and "
                "operators; a product needs its '*'."
            ) from None
        return self._build(tree.body, 0)

    def _translate(self, token: re.Match[str]) -> str:
        if token.lastgroup == "other":
            raise self._refuse(f"the character {token[0]!r} is not allowed. Remove it.")
        if token.lastgroup == "sign":
            return token[0].replace("^", "**")
        placeholder = f"_{len(self._words)}"
        self._words[placeholder] = token[0]
        return placeholder

    def _build(self, node: ast.expr, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise self._refuse(f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        match node:
            case ast.Name(placeholder):
                return self._place(self._leaf(self._words[placeholder]))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                name, operands = type(op).__name__, [left, right]
            case ast.UnaryOp(op, operand):
                name, operands = type(op).__name__, [operand]
            case ast.Call(ast.Name(placeholder), operands, []):
                name = self._function(self._words[placeholder], len(operands))
            case _:
                raise self._refuse("use only numbers, parameters, arithmetic and functions.")
        return self._place(
            Operation(name, tuple(self._build(each, depth + 1) for each in operands))
        )

    def _place(self, step: Operation) -> int:
        return self._places.setdefault(step, len(self._places))

    def _function(self, name: str, given: int) -> str:
        if name not in FUNCTIONS:
            raise self._refuse(f"there is no function {name!r}. {suggestion(name, FUNCTIONS)}")
        _, wanted = FUNCTIONS[name]
        if given != wanted:
            raise self._refuse(f"{name} takes {wanted} argument(s), and has {given}.")
        return name

    def _leaf(self, word: str) -> Operation:
        if word in self._names:
            return Operation("parameter", (), word)
        if word == "pi":
            return Operation("number", (), repr(math.pi))
        if word[0] in ".0123456789":
            return Operation("number", (), word.lower().replace("d", "e"))
        raise self._refuse(f"there is no parameter {word!r}. {suggestion(word, self._names)}")
