"""A problem from matrices that were assembled elsewhere."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.problem.levels import Levels, orthonormalizer
from fxprecond.problem.outputs import Output
from fxprecond.problem.problem import Problem, no_lift, require_complex


@dataclass(frozen=True, eq=False)
class VectorSpace:
    """Every unknown is free, and a solution is a ``PETSc.Vec``."""

    comm: MPI.Intracomm
    numbering: Array

    @property
    def free(self) -> Array:
        return np.ones(len(self.numbering), bool)

    def expand(self, free: Array, value: Array) -> PETSc.Vec:
        return blocks.as_vector(self.comm, free)

    def restrict(self, solution: Any) -> Array:
        with collective(self.comm):
            if not isinstance(solution, PETSc.Vec) or solution.local_size != len(self.numbering):
                raise Error("The solution must be a PETSc.Vec like the one problem.solve returns.")
        return solution.array_r.copy()


def from_matrices(
    operator: Any,
    rhs: Any,
    parameters: Iterable[Parameter],
    *,
    product: Any = None,
    outputs: Mapping[str, Any] | None = None,
    comm: MPI.Intracomm | None = None,
) -> Problem:
    """The problem ``Σ_k θ_k(ξ) A_k u = Σ_j φ_j(ξ) b_j``, with outputs ``y = c u``. Collective.

    NumPy and SciPy data are given whole on every rank. PETSc data may be distributed over
    ``comm``, all in the same way. Vectors are rows or columns, dense or sparse. All is copied.

    Args:
        operator: Pairs of a coefficient and a matrix, such as ``[("1", A0), ("c*v", A1)]``.
        rhs: Pairs of a coefficient and a vector. A lone matrix or vector has coefficient 1.
        parameters: The parameters that the coefficients name.
        product: The Hermitian positive definite matrix of the norm. Default: Euclidean.
        outputs: For each name a vector, or pairs as in ``rhs``. A matrix with a row (or column)
            for each of several outputs gives the names ``y[0]``, ``y[1]`` and so on.
        comm: The ranks that share the problem. Default: those of the PETSc data, or all.
    """
    first = next((term for _, term in _pairs(operator) if isinstance(term, PETSc.Mat)), None)
    if comm is None:
        comm = MPI.COMM_WORLD if first is None else first.comm.tompi4py()
    with collective(comm):
        space = Parameters(parameters)
        if not isinstance(outputs, Mapping | None):
            raise Error("outputs must map each name to its vector, such as {'y': c}.")
        if not _pairs(operator) or not _pairs(rhs):
            raise Error("operator and rhs each need at least one (coefficient, data) pair.")
        layout = _Layout.of(comm, _pairs(operator)[0][1] if first is None else first)
    check_same(comm, "matrices", layout.size)
    with collective(comm):
        theta = _coefficients(operator, space)
        rows = [layout.matrix(term, f"The operator's term {c!r}") for c, term in _pairs(operator)]
        norm = scipy.sparse.eye_array(layout.size) if product is None else product
        norm_rows = layout.matrix(norm, "The product")
        load = AffineVector(_coefficients(rhs, space), _load(layout, rhs))
        functionals: dict[str, Output] = {}
        for name, given in (outputs or {}).items():
            functionals |= _outputs(layout, name, given, space)
    ones, images = np.ones((norm_rows.shape[0], 1)), norm_rows.sum(axis=1)[:, None]
    levels = images @ orthonormalizer(comm, ones, images, norm_rows.diagonal(layout.start))
    return Problem(
        comm=comm,
        parameters=space,
        operator=AffineMatrix(theta, tuple(blocks.from_owned_rows(comm, term) for term in rows)),
        rhs=load,
        product=blocks.from_owned_rows(comm, norm_rows),
        outputs=functionals,
        space=VectorSpace(comm, np.arange(layout.start, layout.stop)),
        lift=no_lift(space, layout.stop - layout.start),
        levels=Levels(levels, blocks.zeros(0, levels.shape[1])),
    )


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    """(coefficient, data) pairs from such pairs, or from lone data."""
    if isinstance(given, Sequence) and len(given) == 2 and isinstance(given[0], str):
        return [(given[0], given[1])]
    if isinstance(given, Sequence) and all(
        isinstance(item, Sequence) and len(item) == 2 and not np.isscalar(item[1]) for item in given
    ):
        return [(str(coefficient), data) for coefficient, data in given]
    return [("1", given)]


def _coefficients(given: Any, parameters: Parameters) -> Coefficients:
    return Coefficients([text for text, _ in _pairs(given)], parameters)


def _load(layout: "_Layout", rhs: Any) -> Array:
    terms = [layout.vectors(b, f"The right-hand side's term {c!r}") for c, b in _pairs(rhs)]
    if any(term.shape[1] != 1 for term in terms):
        raise Error("A right-hand side term holds several vectors. Give each its own coefficient.")
    return np.asfortranarray(np.hstack(terms))


def _outputs(layout: "_Layout", name: str, given: Any, parameters: Parameters) -> dict[str, Output]:
    terms = [layout.vectors(data, f"The output {name!r}") for _, data in _pairs(given)]
    if not isinstance(name, str) or len({term.shape[1] for term in terms}) != 1:
        raise Error(f"The output {name!r} needs a name that is text, and terms of one shape.")
    stacked = np.stack(terms, axis=2)  # (owned rows, outputs, terms)
    names = [name] if stacked.shape[1] == 1 else [f"{name}[{j}]" for j in range(stacked.shape[1])]
    coefficients, constants = _coefficients(given, parameters), np.zeros(len(terms))
    return {each: Output(coefficients, stacked[:, j], constants) for j, each in enumerate(names)}


@dataclass(frozen=True)
class _Layout:
    """The rows that this rank owns, and the means to cut them from the user's data."""

    size: int
    start: int
    stop: int

    @staticmethod
    def of(comm: MPI.Intracomm, matrix: Any) -> "_Layout":
        if isinstance(matrix, PETSc.Mat):
            if matrix.comm.size == comm.size:
                return _Layout(matrix.size[0], *matrix.getOwnershipRange())
            size = matrix.size[0]
        else:
            size = _numeric(matrix, "The operator").shape[0]
        # As PETSc would split the rows, so that the user's own matrices and vectors fit ours.
        each, extra = divmod(size, comm.size)
        return _Layout(size, *(each * r + min(r, extra) for r in (comm.rank, comm.rank + 1)))

    def _is_distributed(self, data: Any, subject: str) -> bool:
        if not isinstance(data, PETSc.Mat | PETSc.Vec) or data.comm.size == 1:
            return False
        if data.getOwnershipRange() != (self.start, self.stop):
            raise Error(f"{subject} is not distributed as the operator is. Give it the same rows.")
        return True

    def matrix(self, data: Any, subject: str) -> scipy.sparse.csr_array:
        distributed = self._is_distributed(data, subject)
        rows = _numeric(data, subject)
        shape = tuple(data.size) if isinstance(data, PETSc.Mat) else rows.shape
        if shape != (self.size, self.size):
            raise Error(
                f"{subject} has shape {shape}, but must be square with {self.size} rows, as many "
                "as the operator's first term has."
            )
        rows = scipy.sparse.csr_array(rows)
        return (rows if distributed else rows[self.start : self.stop]).astype(blocks.SCALAR)

    def vectors(self, data: Any, subject: str) -> Array:
        """A block from a vector, or from a matrix whose rows or columns are vectors."""
        table = _numeric(data, subject)
        if table.ndim == 1:
            table = table.reshape((-1, 1))
        elif table.shape[1] == self.size:
            table = table.T
        if not self._is_distributed(data, subject):
            if table.shape[0] != self.size or table.shape[1] == 0:
                raise Error(
                    f"{subject} has shape {table.shape}, but the operator has {self.size} rows. "
                    "Give a vector of that length."
                )
            if table.shape[1] == self.size > 1000:
                raise Error(f"{subject} is a square matrix. Give a vector, or a few of them.")
            table = (table.tocsr() if scipy.sparse.issparse(table) else table)[
                self.start : self.stop
            ]
        return (table.toarray() if scipy.sparse.issparse(table) else table).astype(blocks.SCALAR)


def _numeric(data: Any, subject: str) -> Any:
    """A NumPy or SciPy array of one or two axes. PETSc data give their owned rows."""
    if isinstance(data, PETSc.Vec):
        return data.array_r
    if isinstance(data, PETSc.Mat):
        if not data.assembled:
            raise Error(f"{subject} is not assembled. Call its assemble() first.")
        if "sbaij" in data.getType():
            raise Error(f"{subject} stores one triangle only. Call its convert('aij') first.")
        return blocks.owned_rows(data)
    array = data if scipy.sparse.issparse(data) else np.asarray(data)
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2):
        raise Error(
            f"{subject} must be a NumPy, SciPy or PETSc matrix or vector, alone or in a list of "
            f"(coefficient, data) pairs; got {type(data).__name__}."
        )
    if array.dtype.kind == "c" and not blocks.IS_COMPLEX:
        if abs(array.imag).sum() != 0:
            require_complex(subject)
        return array.real
    return array
