"""A problem from a black box that assembles ``A(ξ)``, but cannot give its affine terms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.calls.problem import Problem
from fxprecond.paper.magic_points import Empirical
from fxprecond.problem.matrices import matrix_problem

_TRAINING, _CHECKS = 2000, 2
_MISMATCH = 1e-9


def from_assembler(
    assemble: Callable[[dict[str, float]], Any],
    coefficients: Sequence[str],
    rhs: Any,
    parameters: Iterable[Parameter],
    *,
    product: Any = None,
    outputs: Mapping[str, Any] | None = None,
    comm: MPI.Intracomm | None = None,
) -> Problem:
    """``from_matrices``, where only the coefficients of ``A(ξ) = Σ_k θ_k(ξ) A_k`` are known.

    Empirical interpolation chooses one point for each independent θ_k, and the matrices there
    give the terms. Two more assemblies check the result. Collective.

    Args:
        assemble: Maps a point to ``A(ξ)``, as a SciPy or PETSc matrix. Every rank calls it.
        coefficients: The θ_k, such as ``["1", "cos(angle)", "sin(angle)"]``.
        rhs, parameters, product, outputs: As in ``from_matrices``.
        comm: The ranks that share the problem. Default: all.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with collective(comm):
        space = Parameters(parameters)
        if not callable(assemble) or isinstance(coefficients, str):
            raise Error("Give a function from a point to its matrix, and a list of coefficients.")
        theta = Coefficients(coefficients, space)
        training = space.draw(_TRAINING, 0, Stream.TRAINING)
        rule = Empirical.of(training, theta(training))
    checks = space.draw(_CHECKS, 0, Stream.CHECK)
    samples = []
    for value in np.vstack([rule.values, checks]):
        with collective(comm):
            matrix = assemble(dict(zip(space.names, value.tolist(), strict=True)))
            # An assembler may well return the same object each time.
            samples.append(("1", matrix.copy() if hasattr(matrix, "copy") else matrix))
    sampled = matrix_problem(samples, rhs, space, product=product, outputs=outputs, comm=comm)
    rows = [blocks.owned_rows(term) for term in sampled.operator.terms]
    for held in (*sampled.operator.terms, *(matrix for _, matrix in samples)):
        if hasattr(held, "destroy"):
            held.destroy()
    known, unseen = rows[:-_CHECKS], rows[-_CHECKS:]
    for value, shares, actual in zip(checks, rule(theta(checks)), unseen, strict=True):
        _check_match(comm, _combined(shares, known), actual, space.describe(value))
    independent = Coefficients([theta.texts[k] for k in rule.functions], space)
    terms = tuple(blocks.from_owned_rows(comm, _combined(row, known)) for row in rule.mixing)
    return Problem(replace(sampled, operator=AffineMatrix(independent, terms)))


def _combined(shares: Array, matrices: list[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    return sum(share * matrix for share, matrix in zip(shares, matrices, strict=True))


def _check_match(
    comm: MPI.Intracomm,
    predicted: scipy.sparse.csr_array,
    actual: scipy.sparse.csr_array,
    where: str,
) -> None:
    squares = [np.sum(abs(matrix.data) ** 2) for matrix in (predicted - actual, actual)]
    miss, size = np.sqrt(blocks.total(comm, np.array(squares)))
    if not miss <= _MISMATCH * size:
        raise Error(
            f"The assembled matrix at {where} is not a combination with these coefficients: it "
            f"differs from one by {miss / size:.2g}, relatively. Add the missing coefficient; "
            "that of a constant part is '1'."
        )
