"""A problem from matrices, with its penalty rows turned into boundary values and eliminated."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.problem.affine_problem import AffineProblem, Lift
from fxprecond.problem.full_problem import FullProblem
from fxprecond.problem.layout import nodes_of
from fxprecond.problem.levels import Levels, constant_duals
from fxprecond.problem.outputs import Output, QuadraticTerm
from fxprecond.problem.penalty_rows import PenaltyRows, penalty_rows
from fxprecond.problem.vector_space import PenaltySpace


def without_penalties(
    problem: AffineProblem,
    order_of: Callable[[str], int] = lambda _: 0,
    finish: Callable[[AffineProblem], FullProblem] = lambda problem: problem,
) -> AffineProblem:
    """The problem on the unknowns that no penalty fixes: ``u = T x + g(ξ)``. Collective.

    It is ``problem`` itself if there is no penalty row. ``space.free`` flags the rows that stay.

    Args:
        problem: From ``matrix_problem``, with no null space.
        order_of: For a coefficient's text, its power of the Laplace variable or the eigenvalue.
            Terms with a power are masses, which neither fix an unknown nor give it a value.
        finish: Makes the kind's problem of ``problem``, should a model need its penalty rows.
    """
    found = penalty_rows(problem, order_of)
    if found is None:
        return problem
    comm, cut = problem.comm, _Cut(problem.comm, ~found.fixed)
    boundary = _boundary_values(problem, found)
    product = _without_weight(problem.product, found.fixed)
    duals = constant_duals(product)
    count = comm.allreduce(int(found.fixed.sum()))
    return replace(
        problem,
        operator=_operator(problem.operator, cut),
        rhs=_load(problem, cut, boundary),
        product=cut.matrix(product),
        outputs={name: _output(y, cut, boundary) for name, y in problem.outputs.items()},
        space=PenaltySpace(
            comm,
            (comm.exscan(int(cut.free.sum())) or 0) + np.arange(cut.free.sum()),
            fixed=found.fixed,
            boundary=boundary,
            diagonal=AffineVector(problem.operator.coefficients, found.penalties),
            product=product,
            outputs=problem.outputs,
            with_penalties=cache(lambda: finish(problem)),
        ),
        lift=Lift(
            boundary.coefficients, *cut.split(boundary, blocks.multiply(product, boundary.terms))
        ),
        levels=Levels(*cut.split(boundary, duals)),
        notes=(*problem.notes, f"eliminated {count:,} unknown(s) that a penalty fixes"),
    )


class _Cut:
    """T, which picks the ``free`` rows."""

    def __init__(self, comm: MPI.Intracomm, free: Array) -> None:
        self.comm, self.free = comm, free
        self._columns = np.concatenate(comm.allgather(free))

    def block(self, block: Array) -> Array:
        return np.asfortranarray(block[self.free])

    def matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        rows = blocks.owned_rows(matrix)[self.free][:, self._columns]
        return blocks.from_owned_rows(self.comm, rows)

    def split(self, boundary: AffineVector, block: Array) -> tuple[Array, Array]:
        """``Tᴴ block`` and ``Gᴴ block``."""
        return self.block(block), blocks.inner(self.comm, boundary.terms, block)

    def nonzero(self, texts: list[str], block: Array, like: Coefficients) -> AffineVector:
        kept = np.flatnonzero(blocks.total(self.comm, np.count_nonzero(block, axis=0)))
        coefficients = Coefficients([texts[j] for j in kept], like.parameters)
        return AffineVector(coefficients, np.asfortranarray(block[:, kept]))


def _boundary_values(problem: AffineProblem, found: PenaltyRows) -> AffineVector:
    """``g_i = Σ_j φ_j b_ji / Σ_k θ_k p_ki``. Rows whose p are in proportion share their terms."""
    thetas, phis = problem.operator.coefficients.texts, problem.rhs.coefficients.texts
    loaded = np.flatnonzero(found.loads.any(axis=1))
    penalties = found.penalties[loaded]
    largest = penalties[np.arange(len(loaded)), abs(penalties).argmax(axis=1)]
    shares = (penalties / largest[:, None]).round(12)
    texts, terms = [], [blocks.zeros(len(found.fixed), 0)]
    for kind in np.unique(np.vstack(problem.comm.allgather(np.unique(shares, axis=0))), axis=0):
        pivot = " + ".join(
            f"({thetas[k]})"
            if kind[k] == 1
            else f"{np.real_if_close(kind[k]).item()}*({thetas[k]})"
            for k in np.flatnonzero(kind)
        )
        texts += [phi if pivot == "(1)" else f"({phi})/({pivot})" for phi in phis]
        alike = (shares == kind).all(axis=1)
        terms.append(blocks.zeros(*found.loads.shape))
        terms[-1][loaded[alike]] = found.loads[loaded[alike]] / largest[alike, None]
    cut = _Cut(problem.comm, ~found.fixed)
    return cut.nonzero(texts, np.hstack(terms), problem.rhs.coefficients)


def _without_weight(product: PETSc.Mat, fixed: Array) -> PETSc.Mat:
    """The norm, blind to the fixed unknowns if their penalties would make up all of it."""
    comm, rows = product.comm.tompi4py(), blocks.owned_rows(product)
    weights = abs(blocks.diagonal(product))
    heaviest = comm.allreduce(weights[~fixed].max(initial=0), op=MPI.MAX)
    kept = ~fixed | (weights <= 1e4 * heaviest)
    rows = rows.multiply(kept[:, None]).multiply(np.concatenate(comm.allgather(kept)))
    return blocks.from_owned_rows(comm, scipy.sparse.csr_array(rows))


def _operator(operator: AffineMatrix, cut: _Cut) -> AffineMatrix:
    """Terms that held nothing but penalties go."""
    terms = dict(enumerate(map(cut.matrix, operator.terms)))
    terms = {k: term for k, term in terms.items() if term.norm() > 0} or terms
    texts, near = operator.coefficients.texts, operator.near_nullspace
    rows = operator.terms[0].getOwnershipRange()[0] + np.flatnonzero(cut.free)
    return AffineMatrix(
        Coefficients([texts[k] for k in terms], operator.coefficients.parameters),
        tuple(terms.values()),
        near_nullspace=None if near is None else cut.block(near),
        nodes=nodes_of(rows, operator.block_size),
        block_size=operator.block_size,
    )


def _load(problem: AffineProblem, cut: _Cut, boundary: AffineVector) -> AffineVector:
    """``Tᴴ (b − A g)``."""
    rhs, operator = problem.rhs, problem.operator
    texts = [*rhs.coefficients.texts, *_products(operator.coefficients, boundary)]
    images = (-blocks.multiply(term, boundary.terms) for term in operator.terms)
    load = cut.nonzero(texts, cut.block(np.hstack([rhs.terms, *images])), rhs.coefficients)
    return load if len(load.coefficients) else replace(rhs, terms=cut.block(rhs.terms))


def _output(y: Output, cut: _Cut, boundary: AffineVector) -> Output:
    """``cᵀ u = (Tᵀ c)ᵀ x + cᵀ g``."""
    constants = blocks.total(cut.comm, y.vectors.T @ boundary.terms).ravel()
    kept, texts = np.flatnonzero(constants), _products(y.coefficients, boundary)

    def squared(matrix: PETSc.Mat) -> QuadraticTerm:
        right, corner = cut.split(boundary, blocks.multiply(matrix, boundary.terms))
        left = cut.block(blocks.multiply(matrix, boundary.terms, adjoint=True))
        return QuadraticTerm(cut.matrix(matrix), right, left, corner)

    return Output(
        y.coefficients + Coefficients([texts[j] for j in kept], y.coefficients.parameters),
        np.pad(cut.block(y.vectors), ((0, 0), (0, len(kept)))),
        np.append(y.constants, constants[kept]),
        quadratic=y.quadratic
        and replace(y.quadratic, terms=tuple(squared(t.matrix) for t in y.quadratic.terms)),
    )


def _products(coefficients: Coefficients, boundary: AffineVector) -> list[str]:
    return [f"({a})*({b})" for a in coefficients.texts for b in boundary.coefficients.texts]
