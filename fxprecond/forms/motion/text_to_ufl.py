"""Coefficients that the splitter wrote, as UFL expressions again."""

from collections.abc import Callable
from typing import Any

import ufl

from fxprecond.base.expressions import OPERATIONS, Coefficients
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.symbolic import Expr


def _indicator(comparison: Callable[..., Expr]) -> Callable[..., Expr]:
    return lambda a, b: ufl.conditional(comparison(ufl.real(a), ufl.real(b)), 1.0, 0.0)


_SAME = "sqrt exp sin cos tan sinh cosh tanh asin acos atan atan2 erf conj real imag sign"
_IN_UFL: dict[str, Callable[..., Any]] = {
    **{name: OPERATIONS[name] for name in ("Add", "Sub", "Mult", "Div", "Pow", "USub", "UAdd")},
    **{name: getattr(ufl, name) for name in _SAME.split()},
    **{f"bessel_{kind}": getattr(ufl, f"bessel_{kind.upper()}") for kind in "jyik"},
    **{"Lt": _indicator(ufl.lt), "LtE": _indicator(ufl.le), "Eq": _indicator(ufl.eq)},
    **{"Gt": _indicator(ufl.gt), "GtE": _indicator(ufl.ge), "NotEq": _indicator(ufl.ne)},
    "log": ufl.ln,
    "abs": abs,
    "min": lambda a, b: ufl.min_value(ufl.real(a), ufl.real(b)),
    "max": lambda a, b: ufl.max_value(ufl.real(a), ufl.real(b)),
    "where": lambda c, a, b: ufl.conditional(ufl.ne(ufl.real(c), 0), a, b),
}


def in_ufl(coefficients: Coefficients, symbols: Symbols) -> list[Expr]:
    """Each coefficient, with symbols for the parameters."""
    found: list[Expr] = []
    for step in coefficients.steps:
        if step.name == "parameter":
            found.append(symbols[step.word])
        elif step.name == "number":
            found.append(ufl.as_ufl(int(step.word) if step.word.isdigit() else step.number.item()))
        else:
            found.append(ufl.as_ufl(_IN_UFL[step.name](*[found[at] for at in step.operands])))
    return [found[at] for at in coefficients.results]
