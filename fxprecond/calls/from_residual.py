"""``fx.from_residual``."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem, mesh

from fxprecond.algebra.solver import Options
from fxprecond.base.parameters import Parameter
from fxprecond.calls.problem import Problem
from fxprecond.forms import Periodic, Regions
from fxprecond.forms.build import Bilinear, Linear, form_problem
from fxprecond.nonlinear.forms.linear_residual import linear_arguments
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.forms.script import Script
from fxprecond.nonlinear.problem.residual_problem import ResidualProblem


def from_residual(
    F: Linear,
    u: fem.Function | Sequence[fem.Function],
    bcs: Sequence[fem.DirichletBC | Periodic] | None = None,
    *,
    parameters: Mapping[Any, Parameter | Sequence[Any] | Regions],
    outputs: Mapping[str, Any] | None = None,
    product: Bilinear | None = None,
    boundary_values: Mapping[fem.Function, ufl.classes.Expr] | None = None,
    displacement: ufl.classes.Expr | None = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    previous: Mapping[fem.Function | fem.Constant, Any] | None = None,
    step: float | fem.Constant | None = None,
    time: fem.Constant | None = None,
    inputs: Mapping[fem.Constant, Parameter | Sequence[Any]] | None = None,
    initial: Any = None,
    interpolation_tol: float = 1e-6,
    petsc_options: Options | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    entity_maps: Sequence[mesh.EntityMap] | None = None,
) -> Problem:
    """The problem ``F(u; v; ξ) = 0`` for all v, from a residual as ``NonlinearProblem`` takes it.

    Constants that are not parameters, and all other Functions, are frozen at their present values.
    None of your objects is changed. If F is linear in u, and its outputs are ones that
    ``from_forms`` takes, the problem is the one that ``from_forms`` makes. Collective.

    Args:
        F: The residual, or a list of its blocks.
        u: The Function that it is written in, or one for each block. Its values are the first
            guess, which chooses the branch if there are several solutions.
        bcs: As for ``from_forms``, like all that is not described here.
        outputs: For each name a scalar form in u, or an ``fx.At`` of any expression in u.
        previous: For a script's time loop, which solves F once in each step: what each Function
            of an earlier state takes after a step, all at once, as in ``{u_old: u}``. A value is
            linear in u and the keys. A Constant may take that of an input or of the time.
        step: The length of that loop's steps: a number, or its Constant.
        time: The Constant that holds the end of each step. Runs are trained from the time 0.
        inputs: For each Constant that follows a signal, an ``fx.Parameter``: its name and range.
        initial: The start, in place of what the Functions hold: a number, a Function, a function
            of x, or a UFL expression with any parameters; or one of these for each key.
        interpolation_tol: The relative error allowed in boundary values and in a displacement that
            are not affine. F itself is never interpolated.
        petsc_options: A solver in place of MUMPS, for the solve that measures the sizes of several
            fields.
        entity_maps: For a residual that is linear. Any other must be on one mesh.
    """
    data: dict[str, Any] = {
        "parameters": parameters,
        "boundary_values": boundary_values,
        "displacement": displacement,
    }
    options: dict[str, Any] = {
        "product": product,
        "nullspace": nullspace,
        "near_nullspace": near_nullspace,
        "interpolation_tol": interpolation_tol,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
    }
    if any(given is not None for given in (previous, step, time, inputs, initial)):
        from fxprecond.calls.time_loops import LoopArguments, loop_problem

        loop = LoopArguments(previous, step, time, inputs, initial)
        return loop_problem(F, u, bcs, loop, petsc_options, outputs=outputs, **data, **options)
    script = Script(F, u, bcs, outputs=outputs, **data)
    if linear := linear_arguments(script, outputs):
        more: dict[str, Any] = {
            "bcs": bcs,
            "petsc_options": petsc_options,
            "entity_maps": entity_maps,
        }
        return Problem(form_problem(**linear, **data, **options, **more))
    problem = ResidualProblem(Residual(script, **options))
    problem.check_nullspace()
    if product is None:
        problem.balance(petsc_options)
    return Problem(problem)
