"""From the user's forms to a checked affine problem."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import check_number, warn
from fxprecond.base.parameters import Parameter
from fxprecond.forms import arguments
from fxprecond.forms.assembled import function_block, summands
from fxprecond.forms.elimination import FormSystem
from fxprecond.forms.interpolation.accuracy import TIGHTEST, affine_problem
from fxprecond.forms.motion.displacement import checked_displacement
from fxprecond.forms.motion.moved_forms import MeshMotion
from fxprecond.forms.quantities.requested import requests
from fxprecond.forms.splitting.compiler import Compiler
from fxprecond.forms.splitting.expansion import Expansion
from fxprecond.forms.splitting.imaginary import holds_unit
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.splitting.regions import Regions
from fxprecond.forms.splitting.splitter import Splitter
from fxprecond.forms.unknowns.balance import balanced
from fxprecond.forms.unknowns.constraints import Constraints
from fxprecond.forms.unknowns.dirichlet import Boundary
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.periodic import Periodic
from fxprecond.forms.unknowns.product import natural_product
from fxprecond.problem.affine_problem import AffineProblem, require_complex

type Linear = ufl.Form | Sequence[ufl.Form | None]
type Bilinear = ufl.Form | Sequence[Sequence[ufl.Form | None]]

#: Each matrix costs solves with every factorization offline, and time in every answer online.
_MOST_INTERPOLATED_MATRICES = 300


def form_problem(
    a: Bilinear,
    L: Linear | Any,
    bcs: Sequence[fem.DirichletBC | Periodic] | None,
    *,
    parameters: Mapping[Any, Parameter | Sequence[Any] | Regions],
    outputs: Mapping[str, Any] | None = None,
    product: Bilinear | None = None,
    boundary_values: Mapping[fem.Function, ufl.classes.Expr] | None = None,
    displacement: ufl.classes.Expr | None = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    interpolation_tol: float = 1e-6,
    petsc_options: Options | None = None,
    made: Callable[[FormSystem, float], AffineProblem] | None = None,
    **options: Any,
) -> AffineProblem:
    """``fx.from_forms`` for a steady problem. ``options`` are for ``fem.form``. Collective.

    ``made`` stands in for ``affine_problem``, for a kind that judges interpolation in its own way.
    """
    operator, spaces = arguments.operator_blocks(a)
    dofs = Dofs(spaces)
    with collective(dofs.comm):
        tol = check_number("interpolation_tol", interpolation_tol, TIGHTEST, 1)
        symbols = Symbols(parameters)
        load = summands(L, dofs, "L")
        loads = [arguments.form_blocks(form, 1, spaces, "L") for form in load.forms]
        forms = [form for some in (operator, *loads) for form in some.values()]
        asked = requests(outputs, dofs, blocks.IS_COMPLEX or any(map(holds_unit, forms)))
        if product is None:
            norm = natural_product(spaces, operator)
        else:
            norm = arguments.form_blocks(product, 2, spaces, "product")
            if any(map(holds_unit, norm.values())):
                require_complex("product")
        boundary = Boundary(bcs, boundary_values, dofs)
        null = function_block(nullspace, dofs, "nullspace")
        near = function_block(near_nullspace, dofs, "near_nullspace")
        displacement = checked_displacement(displacement, spaces)
        given = [*forms, *(factor for factor, _ in load.vectors)]
        given += [expr for request in asked for expr in request.expressions]
        given += [] if displacement is None else [displacement]
        used = [x for each in given for x in extract_type(each, (fem.Constant, fem.Function))]
        used += boundary.data(list(symbols.entries))
        symbols.check_used(used)
    check_same(dofs.comm, "parameters", repr(list(symbols.parameters)))
    with ExitStack() as cleanup:
        compiler = Compiler(dofs, Splitter(symbols), options, cleanup)
        if displacement is not None:
            compiler.motion = MeshMotion(displacement, compiler, tol)
        loaded = [family for found in loads for family in compiler.families(found, "L")]
        system = FormSystem(
            dofs=dofs,
            constraints=Constraints(dofs, boundary.fixed, boundary.periodic),
            parameters=symbols.parameters,
            is_blocked=arguments.is_blocked(a),
            operator=Expansion(
                "a", compiler.families(operator, "a"), compiler, _MOST_INTERPOLATED_MATRICES
            ),
            load=Expansion("L", loaded + compiler.multiples(load.vectors), compiler),
            boundary=Expansion("the boundary values", boundary.families(compiler), compiler),
            outputs=[request.compiled(compiler) for request in asked],
            product=compiler.matrix(norm),
            nullspace=null,
            near_nullspace=near,
            shape=compiler.motion.shape,
            notes=compiler.motion.notes,
        )
        problem = made(system, tol) if made else affine_problem(system, tol, petsc_options)
        if product is None and (weighted := balanced(system, problem, petsc_options)):
            problem.destroy()
            problem = affine_problem(weighted, tol, petsc_options)
    if system.shape is not None and system.shape.error is not None:
        error = max(problem.interpolation_error, system.shape.error)
        problem = replace(problem, interpolation_error=error)
    _warn_of_idle_parts(problem)
    return replace(problem, notes=(*problem.notes, *frozen_notes(used, symbols, boundary)))


def frozen_notes(used: list[Any], symbols: Symbols, boundary: Boundary) -> list[str]:
    """Nothing tells whether a Function was computed from a parameter, so the user must look."""
    functions = {x for x in used if isinstance(x, fem.Function) and x not in symbols.regions}
    places = {
        "the forms": (
            sorted(x.name for x in functions if x.name),
            "write its UFL expression in its place",
        ),
        "bcs": (boundary.frozen, "give boundary_values={function: expression}"),
    }
    return [
        f"frozen in {place}: the Function(s) {', '.join(map(repr, names))}. If one was computed "
        f"from a parameter, {mend}; fx.validate(..., solve=) checks against your own script"
        for place, (names, mend) in places.items()
        if names
    ]


def _warn_of_idle_parts(problem: AffineProblem) -> None:
    """DOLFINx takes an integral over a tag that the mesh lacks to be zero, and says nothing."""
    words = set(re.findall(r"\w+", " ".join(t for c in problem.coefficients for t in c.texts)))
    if idle := [name for name in problem.parameters.names if name not in words]:
        warn(
            f"Nothing depends on {', '.join(idle)}: all terms with it cancel or assemble to zero. "
            "Check that the tags of their measures are in the mesh.",
            UserWarning,
        )
    for name, output in problem.outputs.items():
        is_something = output.vectors.any() or output.constants.any() or output.quadratic
        if not problem.comm.allreduce(int(bool(is_something))):
            warn(
                f"The output {name!r} is always zero. Check that the tags of its measures are in "
                "the mesh, and that it is not on a boundary where the solution is held at zero.",
                UserWarning,
            )
