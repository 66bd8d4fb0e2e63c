"""The space Y_m of the factorized inverses P_i, and the sketches of their products with A."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.algebra.iteration import combine
from fxprecond.algebra.pool import Factor, FactorPool
from fxprecond.algebra.sketches import SKETCHES, sketch_rows, sparse_embedding
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.model.weights import FittedWeights
from fxprecond.problem.affine_problem import AffineProblem

#: Besides the sketches that are kept, about this many are at work while a factor is taken in.
_AT_WORK = 8


@dataclass(frozen=True)
class Sketch:
    """The semi-norm ``‖Vᵀ B Eᵀ‖_F`` (left) or ``‖E B V‖_F`` (right) that stands for ``‖B‖_F``.

    V has ``columns`` columns. E is a sparse embedding with ``rows`` rows, or I for None.
    """

    kind: str
    columns: int
    side: str
    rows: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("sketch", self.kind, SKETCHES)
        check_count("columns", self.columns)
        check_choice("side", self.side, ("left", "right"))
        check_count("rows", 1 if self.rows is None else self.rows)
        check_count("seed", self.seed, 0)

    def __str__(self) -> str:
        if self.kind == "exact":
            return "the exact Frobenius norm"
        return f"{self.kind!r} with {self.columns} columns on the {self.side}"


class Span:
    """``Y_m = span{P_1, ..., P_m}``, with ``P_i = pool.factors[i]``. Methods are collective.

    It grows by ``add``, or by ``absorb`` after ``pool.solve(..., keep=)``. Each ``P_i A_k`` is
    sketched, flattened and passed through a QR factorization, whose small factor is ``fit``.
    """

    def __init__(self, problem: AffineProblem, pool: FactorPool, sketch: Sketch) -> None:
        self.problem = problem
        self.pool = pool
        self.sketch = sketch
        #: The interpolation points, ``(factors, parameters)``.
        self.values = np.empty((0, len(problem.parameters)))
        entries = problem.comm.allreduce(problem.operator.pattern.nnz)
        #: The size of one assembled A(ξ).
        self.matrix_bytes: int = entries * (blocks.SCALAR.itemsize + 4)
        self._fit: FittedWeights | None = None
        size, numbering = problem.size, problem.space.numbering
        columns = size if sketch.kind == "exact" else sketch.columns
        self._embedding = None
        self._sketch_bytes = size * columns * problem.dtype.itemsize
        if sketch.kind != "exact" and sketch.rows is not None and sketch.rows < size:
            self._embedding = sparse_embedding(numbering, sketch.rows, sketch.seed)
        self.check_room(1)
        self._vectors = sketch_rows(sketch.kind, numbering, size, columns, sketch.seed)
        self._target = self._flattened(self._vectors)
        # An embedded sketch is small, and whole on every rank.
        self._sketch_comm = problem.comm if self._embedding is None else MPI.COMM_SELF
        # Q and Rᵀ. A dependent sketch adds no direction.
        self._directions = Columns(blocks.zeros(len(self._target), 0))
        self._coordinates = blocks.zeros(0, 0)
        self._extend_qr(self._target[:, None])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def fit(self) -> FittedWeights:
        """The least-squares problem of ``‖I − P A‖`` as it stands. Not collective."""
        assert self._fit is not None
        return self._fit

    def check_room(self, factors: int) -> None:
        """Refuse a size at which the factorizations or the sketches would pass the budget."""
        budget = f"the budget is {self.pool.budget / 1e9:.3g} GB"
        if factors > self.pool.capacity:
            raise Error(
                f"{factors} factorizations need {factors * self.pool.factor_bytes / 1e9:.3g} GB, "
                f"and {budget}. Use {self.pool.capacity} point(s), raise memory=, or choose a "
                "cheaper preconditioner with petsc_options."
            )
        kept = factors * len(self.problem.operator.terms) + _AT_WORK
        if self._embedding is None and kept * self._sketch_bytes > self.pool.budget:
            raise Error(
                f"With {self.problem.size:,} unknowns and {factors} point(s), {self.sketch} needs "
                f"{kept * self._sketch_bytes / 1e9:.3g} GB, and {budget}. Leave sketch= and rows= "
                "at their defaults, which keep nothing of that size, or raise memory=."
            )

    def add(self, values: Array) -> None:
        """Factorize at these points, and take the factors in."""
        total, groups = len(self) + len(values), self.pool.groups
        for start in range(0, len(values), groups):
            self.check_room(total)
            self.pool.solve(values[start : start + groups], keep=groups)
            self.absorb()

    def absorb(self) -> None:
        """Take in the factors that the pool has kept since the last call."""
        new, groups = self.pool.factors[len(self) :], self.pool.groups
        if not new:
            return
        for start in range(0, len(new), groups):
            for sketches in self._sketches(
                new[start : start + groups], self.problem.operator.terms
            ):
                self._extend_qr(np.column_stack(sketches))
        self.values = np.array([factor.value for factor in self.pool.factors])
        target, *terms = self._coordinates
        self._fit = FittedWeights.of(np.reshape(terms, (len(self), -1, len(target))), target)

    def _extend_qr(self, sketches: Array) -> None:
        new, _ = orthonormal_extension(self._sketch_comm, self._directions.block, sketches)
        self._directions.append(new)
        rows = blocks.inner(self._sketch_comm, sketches, self._directions.block).conj()
        earlier = np.pad(self._coordinates, ((0, 0), (0, new.shape[1])))
        self._coordinates = np.vstack([earlier, rows])

    def normal_equations(self, matrix: PETSc.Mat) -> tuple[Array, Array]:
        """The paper's Algorithm 1: M and S for one assembled matrix A."""
        self.check_alive()
        sketches = np.vstack(self._sketches(self.pool.factors, [matrix])).T
        gram = blocks.inner(self._sketch_comm, sketches, np.column_stack([sketches, self._target]))
        return gram[:, :-1], gram[:, -1]

    def _sketches(self, factors: list[Factor], terms: Sequence[PETSc.Mat]) -> list[list[Array]]:
        """The flattened sketches of ``P_i A_k``, by factor and then by term."""
        sketches: list[list[Array]] = [[] for _ in factors]
        count = len(factors)
        if self.sketch.side == "left":
            for i, tested in self.pool.apply(factors, [self._vectors] * count, adjoint=True):
                images = (blocks.multiply(term, tested, adjoint=True).conj() for term in terms)
                sketches[i] = [self._flattened(image) for image in images]
            return sketches
        for term in terms:
            for i, image in self.pool.apply(
                factors, [blocks.multiply(term, self._vectors)] * count
            ):
                sketches[i].append(self._flattened(image))
        return sketches

    def _flattened(self, block: Array) -> Array:
        if self._embedding is not None:
            block = blocks.total(self.problem.comm, self._embedding @ block)
        return block.ravel(order="F")

    def check_alive(self) -> None:
        """Refuse to use factors that have been freed. Not collective."""
        if len(self.pool.factors) < len(self):
            raise Error(
                "This interpolated inverse has been destroyed. Use it, and the preconditioners "
                "made from it, inside its 'with' block or before destroy()."
            )

    def adjoints(self, indices: range, block: Array) -> Iterator[tuple[int, Array]]:
        """Yield ``(j, P_iᴴ block)`` for ``i = indices[j]``, in any order."""
        self.check_alive()
        factors = [self.pool.factors[i] for i in indices]
        return self.pool.apply(factors, [block] * len(factors), adjoint=True)

    def apply(self, weights: Array, block: Array, *, adjoint: bool = False) -> Array:
        """Column j is ``Σ_i weights[j, i] P_i block[:, j]``, or that sum's adjoint's image.

        One row of weights serves all columns.
        """
        self.check_alive()
        weights = np.broadcast_to(weights, (block.shape[1], len(self)))
        return combine(self.pool, weights, block, adjoint=adjoint)
