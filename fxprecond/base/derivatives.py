"""Derivatives of coefficients by the parameters, in reverse mode.

A real objective f has the *cotangent* z̄ at a value z, real or complex, if ``df = Re(conj(z̄) dz)``.
That also serves ``abs``, ``conj``, ``real`` and ``imag``, which have no complex derivative.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import OPERATIONS, Coefficients

type _Rule = Callable[..., Any]


def _bessel(kind: str, below: float, above: float) -> tuple[_Rule, _Rule]:
    function = OPERATIONS[f"bessel_{kind}"]

    def by_order(*_: Any) -> Any:
        raise Error(
            "A parameter is in the order of a Bessel function, by which there is no derivative "
            "here. Take differences of rom.solve."
        )

    return by_order, lambda y, n, x: below * function(n - 1, x) + above * function(n + 1, x)


#: The partial derivative by each operand, from the result y and the operands.
_PARTIALS: dict[str, tuple[_Rule | None, ...]] = {
    "Add": (lambda y, a, b: 1, lambda y, a, b: 1),
    "Sub": (lambda y, a, b: 1, lambda y, a, b: -1),
    "Mult": (lambda y, a, b: b, lambda y, a, b: a),
    "Div": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "Pow": (
        lambda y, a, b: np.where(b == 0, 0, b * a ** (b - 1)),
        lambda y, a, b: np.where(y == 0, 0, y * np.log(a + 0 * y)),  # complex if y is
    ),
    "USub": (lambda y, x: -1,),
    "UAdd": (lambda y, x: 1,),
    **dict.fromkeys(("Lt", "LtE", "Gt", "GtE", "Eq", "NotEq"), (None, None)),
    "sqrt": (lambda y, x: 0.5 / y,),
    "exp": (lambda y, x: y,),
    "log": (lambda y, x: 1 / x,),
    "log10": (lambda y, x: 1 / (math.log(10) * x),),
    "sin": (lambda y, x: np.cos(x),),
    "cos": (lambda y, x: -np.sin(x),),
    "tan": (lambda y, x: 1 + y * y,),
    "sinh": (lambda y, x: np.cosh(x),),
    "cosh": (lambda y, x: np.sinh(x),),
    "tanh": (lambda y, x: 1 - y * y,),
    # Written in y, these stay on the result's side of a branch cut.
    "asin": (lambda y, x: 1 / np.cos(y),),
    "acos": (lambda y, x: -1 / np.sin(y),),
    "atan": (lambda y, x: 1 / (1 + x * x),),
    "atan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "min": (lambda y, a, b: y == a, lambda y, a, b: y != a),
    "max": (lambda y, a, b: y == a, lambda y, a, b: y != a),
    "where": (None, lambda y, c, a, b: c != 0, lambda y, c, a, b: c == 0),
    "erf": (lambda y, x: 2 / math.sqrt(math.pi) * np.exp(-x * x),),
    "bessel_j": _bessel("j", 0.5, -0.5),
    "bessel_y": _bessel("y", 0.5, -0.5),
    "bessel_i": _bessel("i", 0.5, 0.5),
    "bessel_k": _bessel("k", -0.5, -0.5),
}

#: The operand's cotangent from the result's, where there is no complex derivative.
_COTANGENTS: dict[str, _Rule] = {
    "abs": lambda bar, y, x: bar.real * np.sign(x),
    "sign": lambda bar, y, x: np.where(x == 0, 0, (bar - y * (y.conj() * bar).real) / abs(x)),
    "conj": lambda bar, y, x: bar.conj(),
    "real": lambda bar, y, x: bar.real,
    "imag": lambda bar, y, x: 1j * bar.real,
}


def pull_back(coefficients: Coefficients, values: Array, cotangents: Array) -> Array:
    """The gradients ``(..., points, parameters)`` of objectives, through their coefficients.

    ``cotangents`` is ``(..., points, terms)``. At a kink or a jump the derivative is that of the
    branch that gave the value. It is NaN or infinite where there is none, as for ``sqrt`` at 0.
    """
    steps, found = coefficients.steps, coefficients.trace(values)
    varies: list[bool] = []
    for step in steps:
        varies.append(step.name == "parameter" or any(varies[at] for at in step.operands))
    bars: dict[int, Array] = {}

    def add(at: int, bar: Array) -> None:
        bars[at] = bars[at] + bar if at in bars else bar

    for term, at in enumerate(coefficients.results):
        add(at, cotangents[..., term])
    count = len(coefficients.parameters)
    with np.errstate(all="ignore"):
        for at in reversed(range(count, len(steps))):
            if at not in bars or not varies[at]:
                continue
            name, operands, _ = steps[at]
            bar, given = bars.pop(at), [found[at], *(found[operand] for operand in operands)]
            if name in _COTANGENTS:
                add(operands[0], np.where(bar == 0, 0, _COTANGENTS[name](bar, *given)))
                continue
            for operand, rule in zip(operands, _PARTIALS[name], strict=True):
                if rule is not None and varies[operand]:
                    # A branch that was not taken may be undefined, and must not spoil the sum.
                    add(operand, np.where(bar == 0, 0, bar * np.conj(rule(*given) * 1.0)))
    gradients = np.zeros((*cotangents.shape[:-1], count))
    for at in range(count):
        if at in bars:
            gradients[..., at] = bars[at].real
    return gradients
