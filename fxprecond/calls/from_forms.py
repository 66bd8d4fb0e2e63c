"""``fx.from_forms``."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem, mesh

from fxprecond.algebra.solver import Options
from fxprecond.base.parameters import Parameter
from fxprecond.calls.problem import Problem
from fxprecond.forms import Periodic, Regions
from fxprecond.forms.build import Bilinear, Linear, form_problem


def from_forms(
    a: Bilinear,
    L: Linear | Any,
    bcs: Sequence[fem.DirichletBC | Periodic] | None = None,
    *,
    parameters: Mapping[Any, Parameter | Sequence[Any] | Regions],
    outputs: Mapping[str, Any] | None = None,
    product: Bilinear | None = None,
    boundary_values: Mapping[fem.Function, ufl.classes.Expr] | None = None,
    displacement: ufl.classes.Expr | None = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    time_derivatives: Mapping[int, Bilinear] | None = None,
    previous: Mapping[fem.Function | fem.Constant, Any] | None = None,
    step: float | fem.Constant | None = None,
    time: fem.Constant | None = None,
    inputs: Mapping[fem.Constant, str | Parameter | Sequence[Any]] | None = None,
    initial: Any = None,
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
        L: The linear form, or a list of blocks. An assembled vector may stand for either, and a
            list of pairs ``(coefficient, form or vector)`` is their sum.
        bcs: Dirichlet conditions and ``fx.Periodic`` ones. A value may be a parameter's Constant.
        parameters: The ``fx.Parameter`` of each Constant that varies. A vector or tensor Constant
            maps to a list of its shape, in which a number fixes a component. A DG0 Function
            maps to ``fx.Regions``.
        outputs: For each name an ``fx.At``, a vector or a sum as for ``L``, or a form of degree
            one or two, which is evaluated with the solution for its test and trial functions.
        product: The bilinear form of the norm, at the Constants' present values. Default: the H1,
            H(div), H(curl) or L2 product, field by field, with a weight on any field that
            the others would hide.
        boundary_values: For the Function of a Dirichlet condition, the UFL expression that it
            interpolates, where that holds parameters: ``{inflow: speed * profile}``.
        displacement: A UFL vector, with parameters, by which the mesh's nodes move. The forms,
            outputs and ``boundary_values`` then hold on the moved mesh, and the points of an
            ``fx.At`` move with it. The norm stays on the mesh as it is.
        nullspace: Functions, or a ``PETSc.NullSpace``, that ``a`` maps to zero. The solution is
            orthogonal to them in the norm's product, and the load must be balanced.
        near_nullspace: Likewise, functions of little energy, for multigrid. Default: the rigid
            motions, if the unknown is a vector with a component for each axis.
        time_derivatives: For a problem in time, the forms of u' and u'': ``{1: m}`` for
            ``m(u', v) + a(u, v) = L(v)``, or ``{1: c, 2: m}``.
        previous: In place of those, for a script's own time loop: as for ``from_residual``, like
            ``step``, ``time``, and then ``inputs`` and ``initial``. The one Function in its values
            that is no key, or the trial function, stands for the new solution.
        inputs: A name for each Constant, of ``L`` or of the boundary values, that varies in time.
        initial: The start: a number, a Function, a function of x or a UFL expression;
            ``{0: u0, 1: v0}`` with a velocity; or ``"steady"``, for the steady state of the first
            inputs. Default: zero.
        interpolation_tol: The relative error allowed in coefficients that are not affine, such as
            ``exp(k * x[0])``, and in the solution because of them. Keep it well under ``tol``.
        petsc_options: A solver in place of MUMPS, for the solves that measure that error, and
            the sizes of several fields.
        form_compiler_options: As for ``fem.form``.
        jit_options: As for ``fem.form``.
        entity_maps: As for ``fem.form``, where the forms involve several meshes.
    """
    options = dict(locals())  # so far, the arguments
    loop = [options.pop(name) for name in ("previous", "step", "time")]
    if any(given is not None for given in loop):
        from fxprecond.calls.time_loops import linear_loop_problem

        return linear_loop_problem(*loop, **options)
    in_time = [options.pop(name) for name in ("time_derivatives", "inputs", "initial")]
    if any(given is not None for given in in_time):
        from fxprecond.transient.forms.forms_in_time import forms_in_time
        from fxprecond.transient.problem.laplace_variables import InTime

        return Problem(forms_in_time(InTime._make([*in_time, options["nullspace"]]), **options))
    return Problem(form_problem(**options))
