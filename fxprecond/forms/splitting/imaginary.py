"""Complex numbers in forms on the real build, where the imaginary unit acts as a parameter."""

from functools import cache
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands

from fxprecond.algebra import blocks
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.symbolic import Expr, rebuilt
from fxprecond.problem.affine_problem import require_complex

UNIT = "1j"


def holds_unit(expr: Any) -> bool:
    return any(symbol.name == UNIT for symbol in extract_type(expr, Symbol))


def lowered(expr: Expr) -> Expr:
    """In index notation, with the conjugates that the real build's own lowering would drop."""
    return apply_derivatives(apply_algebra_lowering(expr))


def with_unit(given: ufl.Form | Expr, domain: ufl.Mesh, name: str) -> Any:
    """With each complex number or Constant as ``re + unit · im``, on the real build."""
    numbers = extract_type(given, (classes.ComplexValue, fem.Constant))
    if blocks.IS_COMPLEX or not any(map(_is_complex, numbers)):
        return given
    unit = Symbol(domain, UNIT)

    @cache
    def rewrite(node: Expr, sign: int) -> Expr:
        if isinstance(node, classes.ComplexValue):
            return node.value().real + sign * node.value().imag * unit
        if _is_complex(node):
            parts = [fem.Constant(domain, x.copy()) for x in (node.value.real, node.value.imag)]
            return parts[0] + sign * unit * parts[1]
        sign = -sign if isinstance(node, classes.Conj) else sign
        result = rebuilt(node, [rewrite(operand, sign) for operand in node.ufl_operands])
        if result is not node and isinstance(node, classes.Real | classes.Imag | classes.Condition):
            require_complex(f"The operand of a real part or a comparison in {name}")
        return result

    return map_integrands(lambda expr: rewrite(lowered(expr), 1), given)


def _is_complex(node: Expr) -> bool:
    if isinstance(node, fem.Constant):
        return bool(node.value.imag.any())
    return isinstance(node, classes.ComplexValue)
