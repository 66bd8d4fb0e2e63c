"""Fields whose elements are mapped with the cell. Their degrees of freedom stay as they are."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes, pullback
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.motion.frames import Frame, scaled
from fxprecond.forms.symbolic import Expr, entries

#: For each of a value's last axes, whether it is covariant.
_AXES: dict[type, tuple[bool, ...]] = {
    pullback.CovariantPiola: (True,),
    pullback.ContravariantPiola: (False,),
    pullback.DoubleCovariantPiola: (True, True),
    pullback.DoubleContravariantPiola: (False, False),
    pullback.CovariantContravariantPiola: (True, False),
}


def mapped(found: Array, element: Any, domain: ufl.Mesh, frame: Frame, back: bool = False) -> Array:
    """A field's entries on the moved mesh from those on the mesh as it is, or ``back``.

    The first axes of ``found`` are those of the element's value.
    """
    kind = element.pullback
    if kind.is_identity:
        return found
    if element.is_mixed:
        parts = []
        for part, places, shape in _parts(element, domain):
            own = found[places.start : places.stop].reshape(shape + found.shape[1:])
            parts.append(mapped(own, part, domain, frame, back).reshape(-1, *found.shape[1:]))
        return np.concatenate(parts)
    if isinstance(kind, pullback.L2Piola):
        return scaled(found, frame.volume if back else 1 / frame.volume)
    if type(kind) not in _AXES:
        raise Error(
            f"displacement cannot move the element {element}, whose map to the cell is a "
            f"{type(kind).__name__}. Use another element, or write the map into the forms."
        )
    axes, rank = _AXES[type(kind)], len(kind.physical_value_shape(element, domain))
    for axis, is_covariant in enumerate(axes, rank - len(axes)):
        if back:
            matrix = (frame.tangent if is_covariant else frame.cofactor).transposed()
        else:
            matrix = frame.covariant if is_covariant else frame.contravariant
        found = matrix.along(found, axis)
    return found


def _parts(element: Any, domain: ufl.Mesh) -> Iterator[tuple[Any, range, tuple[int, ...]]]:
    """The elements that are not mixed, each with its components in the whole, and its shape."""
    start, waiting = 0, [element]
    while waiting:
        if (part := waiting.pop(0)).is_mixed:
            waiting[:0] = part.sub_elements
            continue
        shape = part.pullback.physical_value_shape(part, domain)
        yield part, range(start, start + math.prod(shape)), shape
        start += math.prod(shape)


def marked(expr: Expr, marks: set[classes.Label]) -> Expr:
    """Make each div of an H(div) field and curl of an H(curl) field a variable, noted in ``marks``.

    They map as simply as values do. Once UFL has expanded them, the chain rule is still right,
    but gives dozens of terms that cancel.
    """

    def mark(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Div | classes.Curl):
            is_div = isinstance(node, classes.Div)
            wanted = pullback.ContravariantPiola if is_div else pullback.CovariantPiola
            if isinstance(_pullback_of(node.ufl_operands[0]), wanted):
                variable = ufl.variable(node)
                marks.add(variable.label())
                return variable
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_integrands(lambda integrand: map_expr_dag(mark, integrand), expr)


def _pullback_of(field: Expr) -> Any:
    """The map of a vector that is exactly one field of a function, and otherwise None."""
    if len(field.ufl_shape) != 1:
        return None
    if isinstance(field, ufl.Argument | ufl.Coefficient):
        return field.ufl_element().pullback
    found = entries(field)
    if not all(isinstance(entry, classes.Indexed) for entry in found):
        return None
    function = found[0].ufl_operands[0]
    if isinstance(function, ufl.Argument | ufl.Coefficient) and function.ufl_element().is_mixed:
        domain = function.ufl_function_space().ufl_domain()
        for part, places, _ in _parts(function.ufl_element(), domain):
            if tuple(found) == tuple(function[place] for place in places):
                return part.pullback
    return None
