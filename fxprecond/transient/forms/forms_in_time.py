"""``from_forms`` with ``time_derivatives=``."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.assembled import summands
from fxprecond.forms.build import form_problem
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.unknowns.balance import field_masks
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.transient.forms.initial_fields import initial_terms
from fxprecond.transient.problem.laplace_variables import InTime, Variables
from fxprecond.transient.problem.transient_problem import TransientProblem


def forms_in_time(
    in_time: InTime,
    *,
    a: Any,
    L: Any,
    parameters: Any,
    **options: Any,
) -> TransientProblem:
    """Build the Laplace transform as a steady problem, with these ``options``. Collective."""
    operator, spaces = arguments.operator_blocks(a)
    dofs, inputs = Dofs(spaces), in_time.inputs
    with collective(dofs.comm):
        if not isinstance(parameters, Mapping) or not isinstance(inputs, Mapping | None):
            raise Error(
                "parameters maps each fem.Constant to its fx.Parameter, and inputs maps each "
                "fem.Constant that varies in time to a name, such as {power: 'chip'}."
            )
        derivatives = {
            order: arguments.form_blocks(form, 2, spaces, f"time_derivatives[{order}]")
            for order, form in in_time.derivatives().items()
        }
        fields = in_time.fields()
        named = {key: _names(key, given, parameters) for key, given in (inputs or {}).items()}
        if _holds(options["displacement"], named):
            raise Error(
                "displacement holds an input, and a mesh that moves during a run would change the "
                "operator in time. Make that Constant a parameter."
            )
        for field in (f for given in fields.values() for f in _listed(given)):
            if _holds(field, named):
                raise Error(
                    "initial holds an input, which has no one value. To start from the steady "
                    "state of the first inputs, give initial='steady'; for a start that varies "
                    "between runs, use a parameter's Constant."
                )
        names = [n for entries in named.values() for n in entries.flat if isinstance(n, str)]
        variables = Variables.of(Symbols(parameters).parameters if parameters else (), names)
        given = summands(0 if L is None else L, dofs, "L")
        loads = [arguments.form_blocks(form, 1, spaces, "L") for form in given.forms]
    starts = {key: initial_terms(field, spaces, parameters) for key, field in fields.items()}

    s = fem.Constant(spaces[0].mesh, blocks.SCALAR.type(1))
    for order, mass in derivatives.items():
        for (row, column), form in mass.items():
            _add(operator, (row, column), s**order * form)
            # The transform of u'' is s² û − s u(0) − u'(0), and the constant channel's is 1/s.
            for key in (key for key in starts if key < order):
                for _, factor, functions in starts[key]:
                    image = ufl.replace(form, {form.arguments()[1]: functions[column]})
                    loads.append({(row,): s ** (order - key) * factor * image})
    symbol = np.frompyfunc(lambda entry: variables.inputs.get(entry, entry), 1, 1)
    symbols = {key: np.asarray(symbol(entries)).tolist() for key, entries in named.items()}
    shape = len(spaces), arguments.is_blocked(a)
    with in_time.building():
        pencil = form_problem(
            _as_given(operator, 2, *shape),
            [(1, _as_given(load, 1, *shape)) for load in loads if load] + given.vectors or 0,
            parameters={**parameters, **symbols, s: variables.s},
            **options,
        )
    assert isinstance(pencil.space, FormSpace)
    # The inputs have no ranges to leave, so the problem in time checks the parameters' itself.
    pencil = replace(
        pencil,
        space=replace(pencil.space, is_interpolated=False),
        notes=tuple(map(_reworded, pencil.notes)),
    )
    start = {
        key: (
            [text for text, _, _ in terms],
            np.column_stack([pencil.space.restrict(functions) for _, _, functions in terms]),
        )
        for key, terms in starts.items()
        if terms
    }
    labels = field_masks(dofs)[pencil.space.free].real.argmax(axis=1)
    return TransientProblem.of(pencil, variables, start, labels, steady=in_time.is_steady)


def _listed(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _holds(given: Any, constants: Mapping[Any, Any]) -> bool:
    is_symbolic = isinstance(given, ufl.classes.Expr)
    return is_symbolic and not set(constants).isdisjoint(extract_constants(given))


def _reworded(note: str) -> str:
    """What to do about a frozen Function differs in time."""
    first, found, _ = note.partition("; fx.validate(")
    if not found:
        return note
    return (
        f"{first}. If one is the last step's solution, such as u_old, take it out: "
        "time_derivatives= stands for it. If one varies in time, write it as an input times a field"
    )


def _names(key: Any, given: Any, parameters: Mapping[Any, Any]) -> Any:
    if isinstance(key, str):
        raise Error(f"inputs maps each fem.Constant to its name. Swap them: {{constant: {key!r}}}.")
    if not isinstance(key, fem.Constant):
        raise Error(
            f"A key of inputs is a {type(key).__name__}. Each must be a whole fem.Constant. For a "
            "field that varies in time, write Constant * field in L, or for a Dirichlet "
            "condition's Function give boundary_values={function: Constant * profile}."
        )
    if key in parameters:
        raise Error("A Constant is in both parameters and inputs. Make two, and multiply them.")
    entries = np.array(given, dtype=object)
    if entries.shape != key.ufl_shape or not all(
        isinstance(entry, str | numbers.Number) for entry in entries.flat
    ):
        raise Error(
            f"inputs maps a Constant of shape {key.ufl_shape} to {given!r}. Give a name, or for a "
            "vector a list of names, in which a number fixes a component. An fx.Parameter serves "
            "your own time loop, with previous= and step= in place of time_derivatives=."
        )
    return entries


def _add(found: arguments.Blocks, place: tuple[int, ...], form: ufl.Form) -> None:
    if place in found:
        # Blocks of one system may have been written with or without a part's number.
        form = ufl.replace(form, dict(zip(form.arguments(), found[place].arguments(), strict=True)))
    found[place] = found[place] + form if place in found else form


def _as_given(found: arguments.Blocks, rank: int, count: int, is_blocked: bool) -> Any:
    if not is_blocked:
        return found[(0,) * rank]
    table = np.full((count,) * rank, None)
    for place, form in found.items():
        table[place] = form
    return table.tolist()
