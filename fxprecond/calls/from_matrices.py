"""``fx.from_matrices`` and ``fx.from_toml``."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

from fxprecond.base.parameters import Parameter
from fxprecond.calls.problem import Problem
from fxprecond.problem.matrices import comm_for, matrix_problem


def from_matrices(
    operator: Any,
    rhs: Any,
    parameters: Iterable[Parameter],
    *,
    product: Any = None,
    outputs: Mapping[str, Any] | None = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    time_derivatives: Mapping[int, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    initial: Any = None,
    feedthrough: Mapping[str, Mapping[str, Any]] | None = None,
    comm: MPI.Intracomm | None = None,
) -> Problem:
    """The problem ``Σ_k θ_k(ξ) A_k u = Σ_j φ_j(ξ) b_j``, with outputs ``y = c u``. Collective.

    NumPy and SciPy data are given whole on every rank. PETSc data may be distributed over
    ``comm``, all in the same way. Vectors are rows or columns, dense or sparse. All is copied.
    An unknown that a penalty fixes, such as 1e36 on the diagonal, is eliminated as a boundary
    value is. Solutions still have every entry.

    Args:
        operator: Pairs of a coefficient and a matrix, such as ``[("1", A0), ("c*v", A1)]``.
        rhs: Pairs of a coefficient and a vector. A lone matrix or vector has coefficient 1.
        parameters: The parameters that the coefficients name.
        product: The Hermitian positive definite matrix of the norm. Default: Euclidean.
        outputs: For each name a vector, or pairs as in ``rhs``. A matrix with a row (or column)
            for each of several outputs gives the names ``y[0]``, ``y[1]`` and so on. A mapping
            ``{"quadratic": Q, "linear": c, "constant": "2*k"}`` gives ``uᴴ Q u + c u + 2 k``; any
            key may be left out, and Q and c may be pairs.
        nullspace: Vectors that the operator maps to zero: one, a matrix or list of them, or a
            ``PETSc.NullSpace``. The solution is orthogonal to them in the norm's product, and the
            right-hand side must be balanced.
        near_nullspace: Likewise, vectors of little energy, such as rigid motions, for multigrid.
            Default: that of a PETSc operator.
        time_derivatives: For a problem in time, the matrix or pairs of u' and u'': ``{1: M}`` or
            ``{1: C, 2: M}``. ``rhs`` is then a constant load, or None.
        inputs: For each signal's name, its load: a vector or pairs. A matrix with a column for
            each of several signals gives the names ``u[0]``, ``u[1]`` and so on.
        initial: The start: a number, a vector or pairs; ``{0: u0, 1: v0}`` with a velocity; or
            ``"steady"``, for the steady state of the first inputs. Default: zero.
        feedthrough: The D of ``y = c u + D w``, as ``{"y": {"w": D}}``: a number, a matrix with a
            row for each output and a column for each input, or pairs.
        comm: The ranks that share the problem. Default: those of the PETSc data, or all.
    """
    options: dict[str, Any] = {
        "comm": comm_for(operator, comm),
        "product": product,
        "outputs": outputs,
        "near_nullspace": near_nullspace,
    }
    if not (time_derivatives is inputs is initial is feedthrough is None):
        from fxprecond.transient.problem.laplace_variables import InTime
        from fxprecond.transient.problem.matrices_in_time import matrices_in_time

        in_time = InTime(time_derivatives, inputs, initial, nullspace)
        options["feedthrough"] = feedthrough
        return Problem(matrices_in_time(operator, rhs, parameters, in_time, **options))
    options |= {"nullspace": nullspace, "eliminate": True}
    return Problem(matrix_problem(operator, rhs, parameters, **options))


def from_toml(path: str | os.PathLike[str], *, comm: MPI.Intracomm | None = None) -> Problem:
    """The problem ``Σ_k θ_k(ξ) A_k u = Σ_j φ_j(ξ) b_j`` that a TOML file describes. Collective.

    The file gives parameter ranges, coefficient expressions and the files of the matrices:
    Matrix Market, MATLAB, Harwell-Boeing, Abaqus, plain text, NumPy, SciPy or PETSc binary.
    Every rank reads them whole and keeps its own rows. Nothing in them is run as code.
    With ``[[mass]]`` in place of ``[[rhs]]``, it is an eigenproblem.

    Args:
        path: The TOML file. The paths in it are relative to its folder.
        comm: The ranks that share the problem. Default: all.
    """
    from fxprecond.files.toml import read_problem  # SciPy's readers are slow to import

    comm = MPI.COMM_WORLD if comm is None else comm
    given = read_problem(path, comm)
    if "mass" in given:
        from fxprecond.calls.from_eigenproblem import from_eigenproblem

        return from_eigenproblem(given.pop("operator"), given.pop("mass"), **given, comm=comm)
    return from_matrices(**given, comm=comm)
