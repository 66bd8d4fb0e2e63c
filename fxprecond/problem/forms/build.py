"""``from_forms``: from the user's forms to a checked affine problem."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import ufl
from dolfinx import fem, mesh

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import check_number
from fxprecond.base.parameters import Parameter
from fxprecond.problem.forms import arguments
from fxprecond.problem.forms.elimination import System
from fxprecond.problem.forms.interpolation.accuracy import TIGHTEST, affine_problem
from fxprecond.problem.forms.splitting.compiler import Compiler
from fxprecond.problem.forms.splitting.decomposition import Decomposition
from fxprecond.problem.forms.splitting.parameter_constants import Symbols
from fxprecond.problem.forms.splitting.splitter import Splitter
from fxprecond.problem.forms.unknowns.balance import balanced
from fxprecond.problem.forms.unknowns.constraints import Constraints
from fxprecond.problem.forms.unknowns.dirichlet import Boundary
from fxprecond.problem.forms.unknowns.dofs import Dofs
from fxprecond.problem.forms.unknowns.periodic import Periodic
from fxprecond.problem.forms.unknowns.product import natural_product
from fxprecond.problem.problem import Problem

type Linear = ufl.Form | Sequence[ufl.Form | None]
type Bilinear = ufl.Form | Sequence[Sequence[ufl.Form | None]]

#: Each matrix costs solves with every factorization offline, and time in every answer online.
_MOST_INTERPOLATED_MATRICES = 300


def from_forms(
    a: Bilinear,
    L: Linear,
    bcs: Sequence[fem.DirichletBC | Periodic] | None = None,
    *,
    parameters: Mapping[fem.Constant, Parameter | Sequence[Any]],
    outputs: Mapping[str, Linear] | None = None,
    product: Bilinear | None = None,
    boundary_values: Mapping[fem.Function, ufl.classes.Expr] | None = None,
    interpolation_tol: float = 1e-6,
    petsc_options: Options | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    entity_maps: Sequence[mesh.EntityMap] | None = None,
) -> Problem:
    """The problem ``a(u, v; ξ) = L(v; ξ)`` for all v, from forms as ``LinearProblem`` takes them.

    The affine terms are found and assembled here. Constants that are not parameters, and all
    Functions, are frozen at their present values. Collective.

    Args:
        a: The bilinear form, or a list of rows of blocks.
        L: The linear form, or a list of blocks.
        bcs: Dirichlet conditions and ``fx.Periodic`` ones. A value may be a parameter's Constant.
        parameters: The ``fx.Parameter`` of each Constant that varies. A vector or tensor Constant
            maps to a list of its shape, in which a number fixes a component.
        outputs: A linear form for each name. The output is its value with the solution in place
            of the test or trial function.
        product: The bilinear form of the norm, at the Constants' present values. Default: the H1,
            H(div), H(curl) or L2 product, field by field, with a weight on any field that
            the others would hide.
        boundary_values: For the Function of a Dirichlet condition, the UFL expression that it
            interpolates, where that holds parameters: ``{inflow: speed * profile}``.
        interpolation_tol: The relative error allowed in coefficients that are not affine, such as
            ``exp(k * x[0])``, and in the solution because of them. Keep it well under ``tol``.
        petsc_options: A solver in place of MUMPS, for the solves that measure that error, and
            the sizes of several fields.
        form_compiler_options: As for ``fem.form``.
        jit_options: As for ``fem.form``.
        entity_maps: As for ``fem.form``, where the forms involve several meshes.
    """
    operator, spaces = arguments.operator_blocks(a)
    dofs = Dofs(spaces)
    with collective(dofs.comm):
        tol = check_number("interpolation_tol", interpolation_tol, TIGHTEST, 1)
        symbols = Symbols(parameters)
        load = arguments.form_blocks(L, 1, spaces, "L")
        functionals = arguments.output_blocks(outputs, spaces)
        if product is None:
            norm = natural_product(spaces, operator)
        else:
            norm = arguments.form_blocks(product, 2, spaces, "product")
        boundary = Boundary(bcs, boundary_values, dofs)
        forms = [form for some in (operator, load, *functionals.values()) for form in some.values()]
        used = [constant for form in forms for constant in form.constants()]
        symbols.check_used(used + boundary.constants(list(symbols.entries)))
    check_same(dofs.comm, "parameters", repr(list(symbols.parameters)))
    options = {
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
        "entity_maps": entity_maps,
    }
    with ExitStack() as cleanup:
        compiler = Compiler(dofs, Splitter(symbols), options, cleanup)

        def decomposed(name: str, found: arguments.Blocks, **limit: int) -> Decomposition:
            return Decomposition(name, compiler.families(found, name), compiler, **limit)

        system = System(
            dofs=dofs,
            constraints=Constraints(dofs, boundary.fixed, boundary.periodic),
            parameters=symbols.parameters,
            is_blocked=arguments.is_blocked(a),
            operator=decomposed("a", operator, most=_MOST_INTERPOLATED_MATRICES),
            load=decomposed("L", load),
            boundary=Decomposition("the boundary values", boundary.families(compiler), compiler),
            outputs={
                name: decomposed(f"the output {name!r}", y) for name, y in functionals.items()
            },
            product=compiler.matrix(norm),
        )
        problem = affine_problem(system, tol, petsc_options)
        if product is None and (weighted := balanced(system, problem, petsc_options)):
            for matrix in (*problem.operator.terms, problem.product):
                matrix.destroy()
            problem = affine_problem(weighted, tol, petsc_options)
    _warn_of_idle_parts(problem)
    return problem


def _warn_of_idle_parts(problem: Problem) -> None:
    """DOLFINx takes an integral over a tag that the mesh lacks to be zero, and says nothing."""
    words = set(re.findall(r"\w+", " ".join(t for c in problem.coefficients for t in c.texts)))
    if idle := [name for name in problem.parameters.names if name not in words]:
        warnings.warn(
            f"Nothing depends on {', '.join(idle)}: all terms with it cancel or assemble to zero. "
            "Check that the tags of their measures are in the mesh.",
            stacklevel=3,
        )
    for name, output in problem.outputs.items():
        if not problem.comm.allreduce(int(output.vectors.any() or output.constants.any())):
            warnings.warn(
                f"The output {name!r} is always zero. Check that the tags of its measures are in "
                "the mesh, and that it is not on a boundary where the solution is held at zero.",
                stacklevel=3,
            )
