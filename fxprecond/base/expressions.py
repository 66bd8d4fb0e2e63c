"""Coefficient functions as data: text in a small grammar, evaluated without running any code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion
from fxprecond.base.parameters import Parameters

MAX_LENGTH = 20_000
MAX_DEPTH = 150

type _Node = Callable[[Array], Any]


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


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: _indicator(np.less),
    ast.LtE: _indicator(np.less_equal),
    ast.Gt: _indicator(np.greater),
    ast.GtE: _indicator(np.greater_equal),
    ast.Eq: _indicator(np.equal),
    ast.NotEq: _indicator(np.not_equal),
}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?j?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)


class Coefficients:
    """Scalar functions of the parameters (the paper's Φ_k), evaluated together.

    The grammar has numbers (``2``, ``1.0D-3``, ``2j``), ``pi``, parameter names,
    ``+ - * / ** ^``, comparisons that give 0 or 1, brackets, and ``FUNCTIONS``.
    """

    def __init__(self, texts: Iterable[str], parameters: Parameters) -> None:
        self.texts = tuple(texts)
        self.parameters = parameters
        self._nodes = [_Parser(text, parameters.names).parse() for text in self.texts]

    def __len__(self) -> int:
        return len(self.texts)

    def __add__(self, other: "Coefficients") -> "Coefficients":
        joined = Coefficients([], self.parameters)
        joined.texts, joined._nodes = self.texts + other.texts, self._nodes + other._nodes
        return joined

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Process pools copy a model; the parsed closures cannot travel, but their texts can.
        return Coefficients, (self.texts, self.parameters)

    def unchecked(self, values: Array) -> Array:
        """The coefficients ``(points, terms)``, NaN or infinite where they are undefined."""
        try:
            with np.errstate(all="ignore"):
                results = [node(values) for node in self._nodes]
        except TypeError:
            raise Error(
                "A coefficient gives a complex number to atan2 or as a Bessel function's order. "
                "Wrap that argument in real()."
            ) from None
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
                f"{self.parameters.describe(values[row])}. Mend it, or narrow the ranges."
            )
        return table


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


class _Parser:
    """Python's parser finds the structure, after every name and number is made a placeholder.

    So a parameter may be called ``lambda`` or ``ν``, and no other Python syntax gets through.
    """

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        if not isinstance(text, str):
            raise Error(f"A coefficient is text, such as '1' or 'c*v'; got {text!r}.")
        self._text = text
        self._names = names
        self._words: dict[str, str] = {}

    def _refuse(self, cause: str) -> Error:
        return Error(f"Cannot read the coefficient {_quoted(self._text)}: {cause}")

    def parse(self) -> _Node:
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

    def _build(self, node: ast.expr, depth: int) -> _Node:
        if depth > MAX_DEPTH:
            raise self._refuse(f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        match node:
            case ast.Name(placeholder):
                return self._leaf(self._words[placeholder])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                function, operands = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand):
                function, operands = _OPERATORS[type(op)], [operand]
            case ast.Call(ast.Name(placeholder), operands, []):
                function = self._function(self._words[placeholder], len(operands))
            case _:
                raise self._refuse("use only numbers, parameters, arithmetic and functions.")
        children = [self._build(operand, depth + 1) for operand in operands]
        if len(children) == 2:  # nearly all nodes, and a list would double their cost
            first, second = children
            return lambda values: function(first(values), second(values))
        return lambda values: function(*[child(values) for child in children])

    def _function(self, name: str, given: int) -> Callable[..., Any]:
        if name not in FUNCTIONS:
            raise self._refuse(f"there is no function {name!r}. {suggestion(name, FUNCTIONS)}")
        function, wanted = FUNCTIONS[name]
        if given != wanted:
            raise self._refuse(f"{name} takes {wanted} argument(s), and has {given}.")
        return function

    def _leaf(self, word: str) -> _Node:
        if word in self._names:
            index = self._names.index(word)
            return lambda values: values[:, index]
        # NumPy scalars, so that 1/0 and 9**9**9 give infinity at once.
        number: np.inexact
        if word == "pi":
            number = np.float64(math.pi)
        elif word[0] in ".0123456789":
            digits = word.lower().replace("d", "e")
            number = np.complex128(digits) if word.endswith("j") else np.float64(digits)
        else:
            raise self._refuse(f"there is no parameter {word!r}. {suggestion(word, self._names)}")
        return lambda values: number
