"""A loop that is written with a and L, as one with a residual."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.unknowns.form_space import same_dofs
from fxprecond.nonlinear.forms.linear_residual import with_its_degrees
from fxprecond.stepping.forms.loop_script import LoopArguments, checked_previous
from fxprecond.stepping.forms.pieces import Piece, replaced, views_of


def as_residual(a: Any, L: Any, loop: LoopArguments, outputs: Any) -> dict[str, Any]:
    """``F``, ``u``, ``loop`` and ``outputs``, for ``loop_forms``. Collective."""
    operator, spaces = arguments.operator_blocks(a)
    unknowns = [fem.Function(V, name="u") for V in spaces]
    with collective(spaces[0].mesh.comm):
        load, previous = arguments.form_blocks(L, 1, spaces, "L"), checked_previous(loop.previous)
        values = [
            x.ufl_expression if isinstance(x, fem.Expression) else x for x in previous.values()
        ]
        formulas = [each for each in values if isinstance(each, ufl.classes.Expr)]
        new = _new_solution(formulas, list(previous), unknowns)
        trials = {
            each: unknowns[arguments.block_of(each, (), spaces, "A value of previous")]
            for formula in formulas
            for each in extract_type(formula, ufl.Argument)
        }
    forms = [*operator.values(), *load.values()]
    states = {
        key: replaced(value, new, trials) if isinstance(value, ufl.classes.Expr) else value
        for key, value in zip(previous, values, strict=True)
    }
    # While the forms are assembled, the Function of the new solution still holds the last one.
    held = {id(x.x._cpp_object) for form in forms for x in form.coefficients()}
    wholes = [each for each in new if not len(each.function_space.component())]
    states |= {each: new[each] for each in wholes if id(each.x._cpp_object) in held}
    rows: list[Any] = [None] * len(spaces)
    for place, form in (*operator.items(), *load.items()):
        stand_ins = ufl.TestFunction(spaces[place[0]]), unknowns[place[-1]]
        own = with_its_degrees(form if len(place) == 2 else -form)
        own = ufl.replace(own, {x: stand_ins[x.number()] for x in arguments.arguments_of(own)})
        rows[place[0]] = own if rows[place[0]] is None else rows[place[0]] + own

    def rewritten(item: Any) -> Any:
        if isinstance(item, At) and isinstance(item.expression, ufl.classes.Expr):
            return At(item.x, rewritten(item.expression))
        is_ufl = isinstance(item, ufl.Form | ufl.classes.Expr)
        return replaced(item, views_of(wholes, [item]), new) if is_ufl else item

    if isinstance(outputs, Mapping):
        outputs = {name: rewritten(item) for name, item in outputs.items()}
    initial = loop.initial
    if isinstance(initial, Mapping):
        initial = {new.get(key, key): field for key, field in initial.items()}
    loop, pick = loop._replace(previous=states, initial=initial), slice(None)
    pick = pick if arguments.is_blocked(a) else 0  # type: ignore[assignment]
    return {"F": rows[pick], "u": unknowns[pick], "loop": loop, "outputs": outputs}


def _new_solution(values: list[Any], keys: list[Any], unknowns: list[Any]) -> dict[Any, Any]:
    """For each Function in the updates that is no key, the part of our unknowns that it is."""
    known = {id(key.x._cpp_object) for key in keys if isinstance(key, fem.Function)}
    functions = {x for value in values for x in extract_type(value, fem.Function)}
    found, owners = {}, dict[int, int]()
    for function in sorted(functions, key=lambda x: x.count()):
        if id(function.x._cpp_object) in known:
            continue
        own, path = function.function_space, tuple(function.function_space.component())
        matches = [u for u in unknowns if u.function_space._cpp_object.contains(own._cpp_object)]
        matches = matches or [u for u in unknowns if same_dofs(u.function_space, own)]
        data = id(function.x._cpp_object)
        if len(matches) != 1 or owners.setdefault(id(matches[0]), data) != data:
            raise Error(
                "The values of previous must hold just one Function that is no key, the new "
                f"solution, in the space of a's trial function; {function.name!r} does not fit. "
                "The trial function itself may stand for it: previous={u_old: u}."
            )
        pieces = Piece((), matches[0].function_space, 0).within()
        found[function] = next(piece for piece in pieces if piece.path == path).of(matches[0])
    return found
