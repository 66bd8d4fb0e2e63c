"""A residual that is linear in its unknown, as the arguments of ``from_forms``."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.corealg.traversal import unique_post_traversal

from fxprecond.algebra import blocks
from fxprecond.forms.interpolation.quadrature import integral_groups
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.nonlinear.forms.script import Script

_C = ufl.classes
_LINEAR = (
    *(_C.Sum, _C.Indexed, _C.IndexSum, _C.ComponentTensor, _C.ListTensor, _C.Grad),
    *(_C.Restricted, _C.Variable, _C.Conj),
)


def linear_arguments(script: Script, outputs: Any) -> dict[str, Any] | None:
    """``a``, ``L`` and ``outputs``; or None, if F or an output is not one for a linear model."""
    unknowns = script.states[0]
    forms = {row: with_its_degrees(form) for (row,), form in script.forms.items()}
    if any(
        _degree(each.integrand(), unknowns) > 1 for x in forms.values() for each in x.integrals()
    ):
        return None
    for asked in script.outputs:
        lowered = preprocess_form(asked.given, blocks.IS_COMPLEX)
        parts = (
            [lowered] if asked.points is not None else [x.integrand() for x in lowered.integrals()]
        )
        degree = max((_degree(part, unknowns) for part in parts), default=0)
        if not 0 < degree <= (2 if asked.points is None else 1):
            return None
    count = len(unknowns)
    trials = [ufl.TrialFunction(u.function_space) for u in unknowns]
    a, L = [], []
    for row, u in enumerate(unknowns):
        form = ufl.replace(
            forms[row], dict.fromkeys(forms[row].arguments(), ufl.TestFunction(u.function_space))
        )
        slopes = (
            ufl.algorithms.expand_derivatives(ufl.derivative(form, *x))
            for x in zip(unknowns, trials, strict=True)
        )
        a.append([None if slope.empty() else slope for slope in slopes])
        load = ufl.replace(form, {each: ufl.zero(*each.ufl_shape) for each in unknowns})
        L.append(None if load.empty() else -load)
    if count > 1:  # the parts tell the blocks of one space apart
        trials = [ufl.TrialFunction(u.function_space, k) for k, u in enumerate(unknowns)]
    linear = {}
    for asked in script.outputs:
        given = ufl.replace(asked.given, dict(zip(unknowns, trials, strict=True)))
        linear[asked.name] = given if asked.points is None else At(outputs[asked.name].x, given)
    if script.is_blocked:
        return {"a": a, "L": L, "outputs": linear}
    return {"a": a[0][0], "L": L[0] or 0, "outputs": linear}


def with_its_degrees(form: ufl.Form) -> ufl.Form:
    """With the quadrature degrees of the whole, which its parts would not get by themselves."""
    return ufl.Form([integral for group in integral_groups(form) for integral in group])


def _degree(expr: Expr, unknowns: list[Any]) -> float:
    """As a polynomial in the unknowns, or infinity."""
    found: dict[Expr, float] = {}
    for node in unique_post_traversal(expr):
        degrees = [found[operand] for operand in node.ufl_operands]
        if not any(degrees):
            degree = float(any(node is u for u in unknowns))
        elif isinstance(node, _LINEAR):
            degree = max(degrees)
        elif isinstance(node, _C.Product):
            degree = sum(degrees)
        elif isinstance(node, _C.Division) and not degrees[1]:
            degree = degrees[0]
        elif isinstance(node, _C.Conditional) and not degrees[0]:
            degree = max(degrees)
        elif isinstance(node, _C.Power) and node.ufl_operands[1] == 2:
            degree = 2 * degrees[0]
        else:
            degree = np.inf
        found[node] = degree
    return found[expr]
