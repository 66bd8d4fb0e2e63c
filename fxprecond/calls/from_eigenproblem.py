"""``fx.from_eigenproblem``."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from fxprecond.base.errors import Error
from fxprecond.calls.problem import Problem
from fxprecond.eigen.problem.eigen_matrices import matrix_carrier
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.problem.matrices import comm_for


def from_eigenproblem(
    a: Any,
    m: Any,
    bcs: Sequence[Any] | None = None,
    *,
    parameters: Any,
    count: int = 6,
    above: float | None = None,
    outputs: Mapping[str, Any] | None = None,
    displacement: Any = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    interpolation_tol: float = 1e-6,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    entity_maps: Sequence[Any] | None = None,
    comm: MPI.Intracomm | None = None,
) -> Problem:
    """The lowest eigenvalues of ``a(u, v; ξ) = λ m(u, v; ξ)``, and their modes. Collective.

    Both sides must be symmetric or Hermitian, and one positive definite. If m is indefinite, as in
    buckling, the eigenvalues are the lowest positive ones.

    Args:
        a: A bilinear form or its blocks; or pairs of a coefficient and a matrix, as
            ``from_matrices`` takes them.
        m: The same for the right side.
        bcs: With forms, Dirichlet and ``fx.Periodic`` conditions. Modes are zero at the former.
        parameters: As for ``from_forms`` or ``from_matrices``.
        count: How many eigenvalues.
        above: Pass over the eigenvalues up to this. 0 passes over rigid motions and other null
            spaces, whatever their round-off.
        outputs: As for ``from_forms`` or ``from_matrices``. Each is evaluated on each mode, of unit
            mass, as ``name[0]``, ``name[1]`` and so on.
        displacement: With forms, the motion of the mesh, as for ``from_forms``.
        nullspace: Vectors that ``a`` maps to zero. They are checked, and ``above`` is then 0.
        near_nullspace: Vectors of little energy, for multigrid.
        interpolation_tol: With forms, the relative error that interpolating the coefficients that
            are not affine may bring into the eigenvalues.
        form_compiler_options: As for ``fem.form``.
        jit_options: As for ``fem.form``.
        entity_maps: As for ``fem.form``.
        comm: With matrices, the ranks that share them. Default: those of the PETSc data, or all.
    """
    shared = {
        "parameters": parameters,
        "outputs": outputs,
        "nullspace": nullspace,
        "near_nullspace": near_nullspace,
    }
    of_forms = {
        "bcs": bcs or None,
        "displacement": displacement,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
        "entity_maps": entity_maps,
    }
    if _holds_forms(a) or _holds_forms(m):
        from fxprecond.eigen.forms.eigen_forms import form_carrier

        if comm is not None:
            raise Error("comm= is for matrices. Forms have their mesh's ranks: leave it out.")
        options: dict[str, Any] = shared | of_forms | {"interpolation_tol": interpolation_tol}
        carrier = form_carrier(a, m, count=count, above=above, **options)
    elif given := [name for name, value in of_forms.items() if value is not None]:
        raise Error(
            f"{given[0]}= is for forms, and a and m are matrices. Give the UFL forms, or matrices "
            "that hold the conditions and the shape already."
        )
    else:
        carrier = matrix_carrier(a, m, comm=comm_for(a, comm), **shared)
    return Problem(EigenProblem.of(carrier, count, above))


def _holds_forms(given: Any) -> bool:
    """Without importing UFL, which matrices do not need."""
    if isinstance(given, list | tuple):
        return any(map(_holds_forms, given))
    return type(given).__module__.startswith(("ufl", "dolfinx.fem"))
