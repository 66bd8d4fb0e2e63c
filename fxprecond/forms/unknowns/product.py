"""The natural inner product of the solution's spaces."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fxprecond.forms.arguments import Blocks
from fxprecond.forms.splitting.scalar_tree import Holds, Scalars
from fxprecond.forms.symbolic import Expr, entries, expanded, tensor


def natural_product(spaces: Sequence[fem.FunctionSpace], operator: Blocks) -> Blocks:
    """The sum over the fields of the H1, H(div), H(curl) or L2 product, as their elements suggest.

    One field of several that the operator never differentiates, such as a pressure, gets L2.
    """
    product: Blocks = {}
    for index, V in enumerate(spaces):
        is_alone = len(spaces) == 1 and not V.ufl_element().is_mixed
        rough = None if is_alone else _differentiated(operator, index)
        u, v, integrand = ufl.TrialFunction(V), ufl.TestFunction(V), 0
        for field, components in fields_of(V):
            p, q = (_part(argument, field, components) for argument in (u, v))
            integrand += ufl.inner(p, q)
            if rough is None or rough.intersection(components):
                integrand += sum(map(ufl.inner, _derivatives(p, field), _derivatives(q, field)))
        product[index, index] = integrand * ufl.dx(V.mesh)
    return product


def fields_of(
    space: fem.FunctionSpace, start: int = 0
) -> Iterator[tuple[fem.FunctionSpace, range]]:
    """The subspaces that are not mixed, each with its components in the whole."""
    if not space.ufl_element().is_mixed:
        yield space, range(start, start + math.prod(space.value_shape))
        return
    for index in range(space.num_sub_spaces):
        yield from fields_of(space.sub(index), start)
        start += math.prod(space.sub(index).value_shape)


def _part(argument: ufl.Argument, field: fem.FunctionSpace, components: range) -> Expr:
    if not argument.ufl_element().is_mixed:
        return argument
    return tensor(entries(argument)[components].reshape(field.value_shape))


def _derivatives(function: Expr, field: fem.FunctionSpace) -> list[Expr]:
    kind = field.ufl_element().sobolev_space
    if kind in (ufl.HDiv, ufl.HCurl):
        rows = [function[index] for index in np.ndindex(function.ufl_shape[:-1]) if index]
        return [(ufl.div if kind == ufl.HDiv else ufl.curl)(row) for row in rows or [function]]
    return [ufl.grad(function)] if kind in (ufl.H1, ufl.H2) else []


def _differentiated(operator: Blocks, index: int) -> set[int]:
    """The components of one block's space whose derivatives are in the operator."""
    scalars = Scalars({}, Holds.ARGUMENT)
    found = set()
    for place, form in operator.items():
        for integral in expanded(form).integrals():
            for node in unique_pre_traversal(scalars(integral.integrand())):
                argument = _under_derivative(node)
                if argument is not None and place[argument.number()] == index:
                    found.add(
                        int(node.ufl_operands[1][0]) if argument.ufl_element().is_mixed else 0
                    )
    return found


def _under_derivative(node: Expr) -> ufl.Argument | None:
    """The test or trial function, if this node is a component of one of its derivatives."""
    if not (isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad)):
        return None
    while node.ufl_operands:
        node = node.ufl_operands[0]
    return node if isinstance(node, ufl.Argument) else None
