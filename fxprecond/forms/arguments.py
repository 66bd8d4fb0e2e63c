"""The user's forms, checked and arranged in blocks. A form that is not blocked is one block."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.check_arities import ArityChecker, ArityMismatch, check_integrand_arity
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from fxprecond.algebra import blocks
from fxprecond.base.errors import Error
from fxprecond.forms.splitting.coefficient_text import clipped
from fxprecond.forms.splitting.imaginary import with_unit
from fxprecond.forms.symbolic import Expr, expanded
from fxprecond.forms.unknowns.form_space import same_dofs
from fxprecond.problem.affine_problem import require_complex

#: The blocks that are not zero, by (row,) or (row, column).
type Blocks = dict[tuple[int, ...], ufl.Form]

_MENDS = {
    1: "a linear form, with a TestFunction and no TrialFunction, such as inner(f, v) * dx",
    2: "a bilinear form, with a TrialFunction and a TestFunction, such as inner(u, v) * dx "
    "(a residual in a Function is a nonlinear problem, for fx.from_residual)",
}


def is_blocked(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return any(argument.part() is not None for argument in arguments_of(form))
    return isinstance(form, Sequence) and not isinstance(form, str)


def operator_blocks(a: Any) -> tuple[Blocks, list[fem.FunctionSpace]]:
    """The blocks of the bilinear form, and the solution's spaces."""
    found = _blocks(a, 2, "a")
    if not found:
        raise Error(f"a is zero. It must be {_MENDS[2]}.")
    spaces = []
    for index in range(1 + max(max(place) for place in found)):
        trials = [form.arguments()[1] for place, form in found.items() if place[1] == index]
        if not trials or not any(place[0] == index for place in found):
            raise Error(f"Row or column {index} of a is empty. The blocks must make a square.")
        spaces.append(trials[0].ufl_function_space())
    if not all(isinstance(V, fem.FunctionSpace) for V in spaces):
        raise Error("The forms' spaces must come from dolfinx.fem.functionspace.")
    for V in spaces:
        if (dtype := V.mesh.geometry.x.dtype) != np.finfo(blocks.SCALAR).dtype:
            raise Error(
                f"The mesh has coordinates of type {dtype}, but PETSc's scalars are "
                f"{blocks.SCALAR}. Make the mesh with dtype=dolfinx.default_real_type."
            )
    return _in_spaces(found, spaces, "a"), spaces


def form_blocks(given: Any, rank: int, spaces: Sequence[fem.FunctionSpace], name: str) -> Blocks:
    """The blocks of another form, on the solution's spaces."""
    found = _blocks(given, rank, name)
    if len(spaces) > 1 and found and not is_blocked(given):
        [form] = found.values()
        found = {tuple(block_of(each, (), spaces, name) for each in form.arguments()): form}
    return _in_spaces(found, spaces, name)


def arguments_of(form: ufl.Form | Expr) -> list[ufl.Argument]:
    """Unlike ``form.arguments()``, this does not fail if two spaces share a number."""
    found = ufl.algorithms.analysis.extract_type(form, ufl.Argument)
    return sorted(found, key=lambda argument: (argument.number(), argument.part() or 0))


def _blocks(given: Any, rank: int, name: str) -> Blocks:
    if isinstance(given, ufl.Form) and is_blocked(given):
        _check_rank(given, rank, name)
        given = ufl.extract_blocks(given)
    found: Blocks = {}
    for place, form in listed(given, rank):
        if not isinstance(form, ufl.Form) or 0 < len(place) < rank:
            raise Error(f"{name} must be {_MENDS[rank]}, or blocks of them. {not_a_form(form)}")
        _check_rank(form, rank, name)
        found[place or (0,) * rank] = checked(form, name)
    return found


def listed(given: Any, depth: int, *place: int) -> Iterator[tuple[tuple[int, ...], Any]]:
    """The items of nested lists that are not zero or None, each with its place."""
    if isinstance(given, list | tuple) and len(place) < depth:
        for index, item in enumerate(given):
            yield from listed(item, depth, *place, index)
    elif not is_zero(given) and not (place and given is None):
        yield place, given


def checked(form: ufl.Form, name: str) -> ufl.Form:
    """A form that DOLFINx can assemble, once its parameters are split off."""
    _check_tags(form, name)
    form = with_unit(form, form.integrals()[0].ufl_domain(), name)
    _check_linear(form, name)
    return form


def is_zero(given: Any) -> bool:
    if isinstance(given, ufl.Form):
        return all(isinstance(each.integrand(), classes.Zero) for each in given.integrals())
    return isinstance(given, ufl.ZeroBaseForm) or (isinstance(given, int) and given == 0)


def not_a_form(given: Any) -> str:
    if isinstance(given, fem.Form):
        return "It is compiled already: give the UFL form, without fem.form."
    if isinstance(given, fem.Function):
        return "For a Function's entries, give function.x; to integrate it, add a measure."
    if isinstance(given, classes.Expr):
        return "It is an expression: multiply it by a measure, such as ufl.dx."
    if isinstance(given, ufl.Form):
        return "Blocks of a bilinear form are a list of rows, each a list."
    return f"It is a {type(given).__name__}."


def _check_rank(form: ufl.Form, rank: int, name: str) -> None:
    arguments = arguments_of(form)
    if sorted({argument.number() for argument in arguments}) != list(range(rank)):
        raise Error(f"{name} must be {_MENDS[rank]}.")
    if len({(argument.number(), argument.part()) for argument in arguments}) < len(arguments):
        raise Error(
            f"{name} mixes test or trial functions of different spaces. Take them all from one "
            "space, or from one ufl.MixedFunctionSpace."
        )


def _check_tags(form: ufl.Form, name: str) -> None:
    if len({integral.ufl_domain() for integral in form.integrals()}) > 1:
        raise Error(f"{name} integrates over several meshes. Give each measure the same domain=.")
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        integrals = form.integrals_by_type(kind)
        data = {id(each.subdomain_data()) for each in integrals} - {id(None)}
        if len(data) > 1 or (not data and any(i.subdomain_id() != "everywhere" for i in integrals)):
            raise Error(
                f"{name} has tagged {kind.replace('_', ' ')} integrals, which need one set of mesh "
                f"tags, and have {len(data)}. Make them all from one ufl.Measure with "
                "subdomain_data=."
            )


def _check_linear(form: ufl.Form, name: str) -> None:
    check_data(form, name)
    for integral in expanded(form, name).integrals():
        try:
            check_integrand_arity(integral.integrand(), form.arguments(), blocks.IS_COMPLEX)
        except ArityMismatch as error:
            culprit = _first_nonlinear(integral.integrand(), form.arguments())
            cause = str(error).rstrip(".")
            cause = cause if len(cause) <= 120 else "its terms do not all hold the same ones"
            raise Error(
                f"{name} is not linear in each of its test and trial functions (v_0 and v_1), at "
                f"{clipped(str(culprit))}: {cause}. For a nonlinear problem, use "
                "fx.from_residual; if the form holds both sides of the equation, part them with "
                "ufl.system."
            ) from None


def check_data(form: ufl.Form | Expr, name: str) -> None:
    """Refuse Constants and Functions that this build of DOLFINx cannot assemble."""
    data = ufl.algorithms.analysis.extract_type(form, (ufl.Constant, ufl.Coefficient))
    if not all(isinstance(item, fem.Constant | fem.Function) for item in data):
        raise Error(f"{name} holds a bare UFL Constant or Coefficient. Use those of dolfinx.fem.")
    parts = ufl.algorithms.analysis.extract_type(form, (classes.ComplexValue, classes.Imag))
    if parts or any(item.dtype.kind == "c" for item in data):
        require_complex(name)
    for item in data:
        if item.dtype != blocks.SCALAR:
            raise Error(
                f"{name} holds a {type(item).__name__} of type {item.dtype}, but PETSc's scalars "
                f"are {blocks.SCALAR}. Make its value with dolfinx.default_scalar_type."
            )


def _first_nonlinear(integrand: Expr, arguments: Sequence[ufl.Argument]) -> Expr:
    rules = ArityChecker(arguments)
    arities: dict[Expr, Any] = {}
    for node in unique_post_traversal(integrand):
        try:
            map_expr_dag(rules, node, compress=False, vcache=arities)
        except ArityMismatch:
            return node
    return integrand


def block_of(
    argument: ufl.Argument, place: tuple[int, ...], spaces: Sequence[fem.FunctionSpace], name: str
) -> int:
    """The block of a test or trial function, in a form at this place of the user's lists."""
    V = argument.ufl_function_space()
    if place:
        matches = [place[min(argument.number(), len(place) - 1)]]
    elif len(spaces) == 1 or argument.part() is not None:
        matches = [argument.part() or 0]
    else:
        matches = [index for index, other in enumerate(spaces) if other == V]
    if len(matches) != 1:
        raise Error(f"Cannot tell which block {name} is on. Give a list, with None for the others.")
    if matches[0] >= len(spaces):
        raise Error(f"{name} has more blocks than a, which has {len(spaces)}.")
    if not isinstance(V, fem.FunctionSpace) or not same_dofs(V, spaces[matches[0]]):
        raise Error(
            f"{name} has a test or trial function in another space than the solution's. "
            "Take them all from the same function space."
        )
    return matches[0]


def _in_spaces(found: Blocks, spaces: Sequence[fem.FunctionSpace], name: str) -> Blocks:
    for place, form in found.items():
        for argument in form.arguments():
            block_of(argument, place, spaces, name)
    return found
