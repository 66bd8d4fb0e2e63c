"""An initial field or velocity, as affine terms in the solution's spaces."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameter
from fxprecond.forms.unknowns.form_space import same_dofs


class InitialTerm(NamedTuple):
    text: str  # its coefficient
    factor: Any  # the same in UFL
    functions: list[fem.Function]  # one for each block


def initial_terms(
    given: Any, spaces: Sequence[fem.FunctionSpace], parameters: Mapping[Any, Any]
) -> list[InitialTerm]:
    """From a number, a Function, a function of x or a UFL expression; for blocks, a list of them.

    An expression may be linear in the scalar Constants of parameters. Collective.
    """
    comm = spaces[0].mesh.comm
    with collective(comm):
        fields = list(given) if isinstance(given, list | tuple) else [given] * len(spaces)
        if len(fields) != len(spaces):
            raise Error(
                f"initial lists {len(fields)} fields, and the forms have {len(spaces)} block(s). "
                "For a displacement and a velocity, write initial={0: u0, 1: v0}."
            )
        expressions = [field for field in fields if isinstance(field, ufl.classes.Expr)]
        data = [
            each
            for field in expressions
            for each in ufl.algorithms.analysis.extract_type(field, (ufl.Constant, ufl.Coefficient))
        ]
        varying = [key for key in parameters if any(key is each for each in data)]
        if not all(isinstance(parameters[key], Parameter) for key in varying):
            raise _not_linear()

    def at(values: Iterable[float]) -> list[fem.Function]:
        numbers = {
            key: fem.Constant(key.ufl_domain(), blocks.SCALAR.type(value))
            for key, value in zip(varying, values, strict=True)
        }
        return [_interpolated(field, V, numbers) for field, V in zip(fields, spaces, strict=True)]

    terms = [InitialTerm("1", 1, at([0] * len(varying)))]
    for key, unit in zip(varying, np.eye(len(varying)), strict=True):
        terms.append(InitialTerm(parameters[key].name, key, at(unit)))
        for function, rest in zip(terms[-1].functions, terms[0].functions, strict=True):
            function.x.array[:] -= rest.x.array
    trial = [0.3 * parameters[key].low + 0.7 * parameters[key].high + 0.01 for key in varying]
    columns = np.array([_entries(term.functions) for term in terms]).T
    wanted = _entries(at(trial)) if varying else columns[:, 0]
    with collective(comm):
        if not np.isfinite(columns).all() and not varying:
            raise Error("The initial field holds NaN or infinity. Check the data that make it.")
        size = abs(columns).sum(axis=1) * (1 + abs(np.array(trial)).sum())
        if not (abs(columns @ [1, *trial] - wanted) <= 1e-9 * size).all():
            raise _not_linear()
    return [term for term in terms if comm.allreduce(int(_entries(term.functions).any()))]


def _not_linear() -> Error:
    return Error(
        "The initial field must be linear in its parameters, each a scalar Constant, as "
        "T0 + A * sin(x[0]) is. Make the factor of each shape a parameter."
    )


def _entries(functions: Sequence[fem.Function]) -> Any:
    return np.concatenate([function.x.array for function in functions])


def _interpolated(field: Any, V: fem.FunctionSpace, values: Mapping[Any, Any]) -> fem.Function:
    # With no name, it is not listed among the user's frozen Functions.
    function, comm = fem.Function(V, name="", dtype=blocks.SCALAR), V.mesh.comm
    with collective(comm):
        try:
            if isinstance(field, fem.Function) and same_dofs(field.function_space, V):
                function.x.array[:] = field.x.array
            elif isinstance(field, ufl.classes.Expr):
                points = V.element.interpolation_points
                function.interpolate(fem.Expression(ufl.replace(field, values), points, comm))
            elif isinstance(field, numbers.Real):
                if field:
                    size = math.prod(V.value_shape)
                    function.interpolate(lambda x: np.full((size, x.shape[1]), float(field)))
            elif callable(field):
                function.interpolate(field)
            elif field is not None:
                raise TypeError(f"it is a {type(field).__name__}")
        except (RuntimeError, TypeError, ValueError) as error:
            raise Error(
                f"The initial field cannot be put in the solution's space: {error}. Give a "
                "fem.Function of that space, a number, a function of x, a UFL expression of the "
                "solution's shape, or 'steady'."
            ) from error
    function.x.scatter_forward()
    return function
