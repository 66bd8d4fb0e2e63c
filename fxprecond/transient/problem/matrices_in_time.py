"""``from_matrices`` with ``time_derivatives=``."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.layout import Layout, pairs_in
from fxprecond.problem.matrices import matrix_problem
from fxprecond.problem.penalties import without_penalties
from fxprecond.transient.problem.feedthrough import with_feedthrough
from fxprecond.transient.problem.laplace_variables import InTime, Variables
from fxprecond.transient.problem.transient_problem import TransientProblem

type Terms = list[tuple[str, Any]]


def matrices_in_time(
    operator: Any,
    rhs: Any,
    parameters: Iterable[Parameter],
    in_time: InTime,
    comm: MPI.Intracomm,
    feedthrough: Any,
    **options: Any,
) -> TransientProblem:
    """Build the Laplace transform as a steady problem, with these ``options``. Collective."""
    with collective(comm):
        if not isinstance(in_time.inputs, Mapping | None):
            raise Error("inputs must map each name to its vector, such as {'power': b}.")
        derivatives = {0: operator} | in_time.derivatives()
        matrices = {order: pairs_in(given) for order, given in derivatives.items()}
        if not all(matrices.values()):
            raise Error("operator and each time derivative need a (coefficient, matrix) pair.")
        layout = Layout.of(comm, matrices[0][0][1])
        drives: dict[str, Terms] = {}
        for name, given in (in_time.inputs or {}).items():
            drives |= _drives(name, pairs_in(given), layout.size)
        variables = Variables.of(parameters, drives)
        starts = {key: _start(field, layout) for key, field in in_time.fields().items()}
        load = [] if rhs is None else pairs_in(rhs)
        for terms in (*matrices.values(), *drives.values(), load):
            Coefficients([text for text, _ in terms], variables.parameters)
        for texts, _ in starts.values():
            Coefficients(texts, variables.parameters)
        for name, terms in drives.items():
            load += [(f"({text})*{variables.inputs[name].name}", data) for text, data in terms]
        if not load and not starts:
            raise Error("Nothing drives this problem. Give inputs=, a right-hand side or initial=.")
    with in_time.building():
        pencil = matrix_problem(
            [(variables.times_s(t, d), data) for d, terms in matrices.items() for t, data in terms],
            load or np.zeros(layout.size),
            [*variables.parameters, *variables.inputs.values(), variables.s],
            comm=comm,
            nullspace=in_time.nullspace,
            **options,
        )
    if feedthrough is not None:
        with collective(comm):
            outputs = with_feedthrough(pencil.outputs, feedthrough, variables)
        pencil = replace(pencil, outputs=outputs)
    pencil = _with_start(pencil, variables, starts)

    def finish(pencil: AffineProblem) -> TransientProblem:
        free = {key: (texts, block[pencil.space.free]) for key, (texts, block) in starts.items()}
        return TransientProblem.of(pencil, variables, free, None, steady=in_time.is_steady)

    if in_time.nullspace is None:
        pencil = without_penalties(pencil, variables.order_of, finish)
    return finish(pencil)


def _drives(name: str, terms: Terms, size: int) -> dict[str, Terms]:
    """A matrix with a column (or row) for each of several inputs gives ``u[0]``, ``u[1]``, ..."""
    shapes = {getattr(data, "shape", None) for _, data in terms}
    if not terms or any(shape is None or len(shape) < 2 or 1 in shape for shape in shapes):
        return {name: terms}
    tables = [(text, data if data.shape[0] == size else data.T) for text, data in terms]
    counts = {table.shape[1] for _, table in tables}
    if len(counts) > 1 or max(counts) == size > 1000:
        raise Error(f"The input {name!r} needs a vector, or a few of them, in terms of one shape.")
    tables = [(text, scipy.sparse.csc_array(table)) for text, table in tables]
    return {
        f"{name}[{j}]": [(text, table[:, [j]]) for text, table in tables] for j in range(*counts)
    }


def _start(field: Any, layout: Layout) -> tuple[list[str], Array]:
    if isinstance(field, numbers.Real):
        field = np.full(layout.size, float(field))
    terms = pairs_in(field)
    vectors = [layout.vectors(data, "The initial field") for _, data in terms]
    if not terms or any(
        v.shape[1] != 1 or not np.isfinite(v).all() or v.imag.any() for v in vectors
    ):
        raise Error(
            "The initial field must be a finite real vector, or (coefficient, vector) pairs."
        )
    return [text for text, _ in terms], np.hstack(vectors).real


def _with_start(
    pencil: AffineProblem, variables: Variables, starts: Mapping[int, tuple[list[str], Array]]
) -> AffineProblem:
    """The transform of u'' is s² û − s u(0) − u'(0), and that of the constant channel is 1/s."""
    texts, terms = list(pencil.rhs.coefficients.texts), [pencil.rhs.terms]
    for theta, matrix in zip(
        pencil.operator.coefficients.texts, pencil.operator.terms, strict=True
    ):
        order, plain = variables.order_of(theta), theta.rpartition("*" + variables.s.name)[0]
        for key, (shares, vectors) in starts.items():
            if key < order:
                texts += [variables.times_s(f"{plain}*({text})", order - key) for text in shares]
                terms.append(blocks.multiply(matrix, vectors))
    return replace(
        pencil, rhs=AffineVector(Coefficients(texts, pencil.parameters), np.hstack(terms))
    )
