"""UFL expressions as arrays of their entries, and the steps that all rewritings of them share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.compute_form_data import preprocess_form

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

type Expr = Any  # a UFL expression; UFL attaches its operators where type checkers cannot see them


def expanded(given: ufl.Form | Expr, name: str = "An expression") -> Any:
    """In index notation, with no derivative left to expand."""
    try:
        return preprocess_form(given, blocks.IS_COMPLEX)
    except ufl.algorithms.comparison_checker.ComplexComparisonError:
        raise Error(f"{name} compares complex values. Wrap them in ufl.real.") from None


def rebuilt(node: Expr, operands: Sequence[Expr]) -> Expr:
    """The node with these operands, and the very same if none has changed."""
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def summed(summands: list[Expr]) -> Expr:
    """Added in pairs, since UFL recurses as deep as a sum is nested."""
    while len(summands) > 1:
        summands = [sum(summands[at : at + 2]) for at in range(0, len(summands), 2)]
    return summands[0] if summands else ufl.as_ufl(0)


def entries(expr: Expr) -> Array:
    """A UFL tensor as an array of scalar expressions."""
    found = np.empty(expr.ufl_shape, object)
    for index in np.ndindex(found.shape):
        found[index] = expr[index] if index else expr
    return found


def tensor(found: Array) -> Expr:
    """The reverse of ``entries``."""
    return ufl.as_tensor(found.tolist()) if found.ndim else ufl.as_ufl(found.item())
