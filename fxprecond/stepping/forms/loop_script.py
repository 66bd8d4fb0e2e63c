"""From a script's time loop to a residual with further states, a scheme and a start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.errors import Error, warn
from fxprecond.forms import arguments
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.splitting.compiler import Family
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.nonlinear.forms.linear_residual import with_its_degrees
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.forms.script import Script
from fxprecond.stepping.forms.pieces import replaced, views_of
from fxprecond.stepping.forms.starts import is_formula, start_families, start_parts
from fxprecond.stepping.forms.updates import Updates
from fxprecond.stepping.forms.variables import LoopVariables
from fxprecond.stepping.model.scheme import Scheme


class LoopArguments(NamedTuple):
    """Those that make a residual a time loop."""

    previous: Any
    step: Any
    time: Any
    inputs: Any
    initial: Any


class LoopForms(NamedTuple):
    """All that comes from the user's script, frozen."""

    residual: Residual
    scheme: Scheme
    starts: list[list[Family]]  # each slot is the sum of some
    copies: list[int]  # the slots that hold the solution, or an earlier one
    has_clock: bool


def checked_previous(previous: Any) -> dict[Any, Any]:
    previous = {} if previous is None else previous
    if not isinstance(previous, Mapping) or not all(
        isinstance(key, fem.Function | fem.Constant) for key in previous
    ):
        raise Error(
            "previous must map each fem.Function of an earlier state to what it takes after a "
            "step, such as {u_old: u}."
        )
    return dict(previous)


def loop_forms(
    F: Any,
    u: Any,
    bcs: Any,
    loop: LoopArguments,
    *,
    parameters: Any,
    outputs: Any = None,
    boundary_values: Any = None,
    displacement: Any = None,
    **options: Any,
) -> LoopForms:
    """The arguments are ``from_residual``'s, and the ``options`` are ``Residual``'s. Collective."""
    unknowns = list(u) if isinstance(u, list | tuple) else [u]
    if not unknowns or not all(isinstance(each, fem.Function) for each in unknowns):
        Script(F, u, bcs, parameters=parameters)  # it says what u must be
    spaces = [each.function_space for each in unknowns]
    comm, domain = spaces[0].mesh.comm, spaces[0].ufl_domain()
    with collective(comm):
        previous = checked_previous(loop.previous)
        delayed = {key: previous.pop(key) for key in [*previous] if isinstance(key, fem.Constant)}
        variables = LoopVariables(domain, parameters, loop.inputs, loop.time, loop.step, delayed)
        symbols = Symbols(variables.given)
        updates = Updates(previous, unknowns, symbols)
        parts = start_parts(loop.initial, updates, unknowns)
        forms = arguments.form_blocks(F, 1, spaces, "F")
        asked = dict(outputs) if isinstance(outputs, Mapping) else {}
        given = [*forms.values(), *(x for x in map(_expression, asked.values()) if x is not None)]
        views = views_of([*unknowns, *updates.keys], given)
        _check_keys(updates, [replaced(each, views) for each in given])
        formulas = [field for slot in parts for _, _, field in slot if is_formula(field)]
        data = [*boundary_values.values()] if isinstance(boundary_values, Mapping) else []
        data = [each for each in data if isinstance(each, ufl.classes.Expr)]
        _check_data(data, displacement, [*unknowns, *updates.keys], variables, parameters)
    check_same(comm, "steps", variables.step)
    others = [[fem.Function(V) for V in spaces] for _ in range(1, updates.slots)]
    slots = {
        updates.keys[index]: piece.of(others[slot - 1][block])
        for index, (slot, block, piece) in updates.places.items()
    }

    def rewritten(item: Any) -> Any:
        if isinstance(item, ufl.Form):  # a part of a mixed Function might get another degree
            return replaced(with_its_degrees(item), views, slots)
        if isinstance(item, At) and _expression(item) is not None:
            return At(item.x, replaced(item.expression, views, slots))
        return item

    def frozen(expr: Any) -> Any:
        """Interpolation in time comes later, when the user's data may have changed."""
        return _frozen(expr, variables.given) if isinstance(expr, ufl.classes.Expr) else expr

    blocks = [rewritten(forms.get((row,))) for row in range(len(spaces))]
    # An input's earlier value may be in the forms without its present one.
    also = [*formulas, *(replaced(each, slots) for each in updates.values), *delayed.values()]
    script = Script(
        blocks if isinstance(u, list | tuple) else blocks[0],
        u,
        bcs,
        parameters=variables.given,
        outputs={name: rewritten(item) for name, item in asked.items()} if asked else outputs,
        boundary_values={k: frozen(x) for k, x in boundary_values.items()}
        if data
        else boundary_values,
        displacement=displacement,
        others=others,
        also=[*also, variables.time],
    )
    residual = Residual(script, **options)
    has_clock = _holds([*given, *data, *also], [variables.time])
    has_clock |= any(each is variables.time for each in script.boundary.data([variables.time])[:1])
    has_frozen = any("frozen" in x for x in residual.notes)
    if has_frozen and not updates.keys:
        warn(
            "This loop has no earlier state, and some Functions are frozen. If one holds the last "
            "step's solution, give previous={u_old: u}.",
            UserWarning,
        )
    if loop.time is not None and not has_clock and has_frozen:
        warn(
            "Nothing depends on the Constant of time=, and some Functions are frozen. If your loop "
            "interpolates one at each step, write its UFL expression in the form, or for a "
            "Dirichlet condition give boundary_values={function: expression}.",
            UserWarning,
        )
    scheme = Scheme(
        variables=residual.parameters,
        inputs=variables.inputs,
        delays=variables.delays,
        step=variables.step,
        slots=updates.slots,
        updates=updates.program,
    )
    starts = start_families(parts, residual.dofs, residual.compiler, frozen)
    return LoopForms(residual, scheme, starts, updates.copies, has_clock)


def _expression(output: Any) -> Any:
    found = output.expression if isinstance(output, At) else output
    return found if isinstance(found, ufl.Form | ufl.classes.Expr) else None


def _holds(given: list[Any], wanted: list[Any]) -> bool:
    held = (x for each in given for x in extract_type(each, (fem.Constant, fem.Function)))
    return bool(set(map(id, held)) & set(map(id, wanted)))


def _frozen(expr: Any, varying: Mapping[Any, Any]) -> Any:
    copies = {}
    for old in sorted(extract_type(expr, fem.Function), key=lambda x: x.count()):
        if old not in varying:
            copies[old] = old.copy()
            copies[old].name = old.name
    for old in sorted(extract_type(expr, fem.Constant), key=lambda x: x.count()):
        if old not in varying:
            copies[old] = fem.Constant(old.ufl_domain(), old.value.copy())
    return replaced(expr, copies)


def _check_keys(updates: Updates, given: list[Any]) -> None:
    for key in updates.keys:
        others = [x for x, own in zip(updates.values, updates.keys, strict=True) if own is not key]
        if not _holds([*given, *others], [key]):
            raise Error(
                f"The key {key.name!r} of previous is not in the forms, nor in another update. "
                "Write them with that very Function, not with a copy of it."
            )


def _check_data(
    data: list[Any], displacement: Any, states: list[Any], variables: LoopVariables, parameters: Any
) -> None:
    if _holds(data, states) or views_of(states, data):
        raise Error(
            "An expression of boundary_values holds the solution or an earlier state. Impose such "
            "a condition weakly, in the form."
        )
    moving = [*states, *(key for key in variables.given if key not in parameters)]
    if isinstance(displacement, ufl.classes.Expr) and _holds([displacement], moving):
        raise Error(
            "displacement depends on the time, an input or a state, and the mesh keeps one shape "
            "through a run. Write a moving domain's map in the form."
        )
