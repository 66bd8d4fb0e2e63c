"""An output that is a form, as forms that DOLFINx can assemble: one for each kind of part."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra import blocks
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.arguments import Blocks
from fxprecond.forms.interpolation.quadrature import integral_groups
from fxprecond.forms.quantities.degrees import Degrees, Unknown, swapped
from fxprecond.forms.quantities.functional import Role
from fxprecond.forms.splitting.imaginary import with_unit
from fxprecond.forms.symbolic import Expr


def parted(
    given: Any, spaces: Sequence[fem.FunctionSpace], name: str, is_complex: bool
) -> dict[Role, Blocks]:
    """The parts of a form or of its blocks. ``is_complex`` tells whether the solution can be."""
    pieces: list[tuple[tuple[Unknown, ...], ufl.Integral]] = []
    is_strict = False
    for place, form in arguments.listed(given, 2):
        if not isinstance(form, ufl.Form):
            raise Error(
                f"{name} must be a form such as u * dx, an assembled vector, or fx.At(x) for the "
                f"value at a point. {arguments.not_a_form(form)}"
            )
        degrees = Degrees(name, partial(arguments.block_of, place=place, spaces=spaces, name=name))
        for integral in form.integrals():
            parts = degrees(integral.integrand())
            if len({len(key) for key in parts}) > 1:
                integral = _with_fixed_rule(integral, name)
            for key, part in parts.items():
                if len(key) == 2 and _conjugated(key, name, is_complex) == 1:
                    key, part = key[::-1], swapped(part)
                pieces.append((key, integral.reconstruct(part)))
        is_strict |= degrees.takes_parts
    # With no unknown it is a volume, a mass or a cost, unless a solution was left in by mistake.
    functions = (f for _, each in pieces for f in extract_type(each, fem.Function))
    if not any(key for key, _ in pieces) and any(_could_solve(f, spaces) for f in functions):
        raise Error(
            f"{name} must be a linear form or a quadratic one, and has no unknown in it. Put the "
            "trial or test function in place of the solution, as in u * dx."
        )
    # A linear output is the same with or without the conjugate that a load must have.
    is_strict = is_complex and (is_strict or any(len(key) == 2 for key, _ in pieces))
    found: dict[Role, dict[tuple[int, ...], list[ufl.Integral]]] = {}
    for key, integral in pieces:
        kind = (Role.CONSTANT, Role.LINEAR, Role.QUADRATIC)[len(key)]
        if kind is Role.LINEAR and key[0].is_conjugated and is_strict:
            kind = Role.CONJUGATED
        elif kind is Role.LINEAR and not key[0].is_conjugated:
            integral = integral.reconstruct(_as_load(integral.integrand()))
        place = tuple(unknown.block for unknown in key)
        found.setdefault(kind, {}).setdefault(place, []).append(integral)
    return {
        kind: {place: arguments.checked(ufl.Form(some), name) for place, some in places.items()}
        for kind, places in found.items()
    }


def _could_solve(function: fem.Function, spaces: Sequence[fem.FunctionSpace]) -> bool:
    """Whether it has the element of the solution, or of one of its fields."""
    elements = [V.ufl_element() for V in spaces]
    fields = [field for element in elements if element.is_mixed for field in element.sub_elements]
    return function.ufl_element() in elements + fields


def _conjugated(pair: tuple[Unknown, ...], name: str, is_complex: bool) -> int:
    """Which of two unknowns is the conjugated one, and so must be the test function."""
    first, second = pair
    if first.is_conjugated != second.is_conjugated:
        return int(second.is_conjugated)
    # On the real build, a bilinear form needs no conjugate on its test function.
    if blocks.IS_COMPLEX or (is_complex and first.is_test == second.is_test):
        raise Error(
            f"{name} multiplies the complex solution by itself with no conjugate. Write the "
            "product as inner(p, q), and a square as abs(p)**2."
        )
    return int(second.is_test)


def _with_fixed_rule(integral: ufl.Integral, name: str) -> ufl.Integral:
    """The parts of a misfit cancel only if one rule integrates them all."""
    [[fixed, *_]] = integral_groups(with_unit(ufl.Form([integral]), integral.ufl_domain(), name))
    return integral.reconstruct(metadata=fixed.metadata())


def _as_load(integrand: Expr) -> Expr:
    """The basis functions are real, so the conjugate that DOLFINx asks for changes nothing."""
    if not blocks.IS_COMPLEX:
        return integrand
    found = extract_type(integrand, ufl.Argument)
    return ufl.replace(integrand, {test: ufl.conj(test) for test in found})
