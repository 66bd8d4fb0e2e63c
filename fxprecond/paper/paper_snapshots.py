"""Full solutions at many points: the source of a POD or an ideal greedy, and a yardstick."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.pivoting import worst
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.binding import bound
from fxprecond.calls.problem import Problem, steady_problem_in
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.greedy.validation import Validation, beside
from fxprecond.model.stacks import relative
from fxprecond.paper.reduced_space import Basis, span_of
from fxprecond.problem.basis import orthonormalize
from fxprecond.problem.full_problem import chosen_points
from fxprecond.steady.model.answering import answer

#: Columns that are worked on at once.
_HELD = 64
#: Pythagoras gives a relative distance above this to many digits. A smaller one is recomputed.
_CANCELLED = 1e-4
#: What is left of the snapshots under this relative size is round-off.
_ROUND_OFF = 1e-14


class Snapshots:
    """The full solutions ``u(ξ)`` at some points, kept in memory. Every call is collective.

    Args:
        problem: From ``from_forms`` or ``from_matrices``.
        points: A count of random points, or your own points.
        seed: Seeds the random points, which no other call draws.
        memory: The budget over all ranks, in bytes or as in ``"4GB"``. Default: half the memory.
        ranks_per_factor: As in ``fx.reduce``.
        petsc_options: A solver in place of MUMPS.
    """

    def __init__(
        self,
        problem: Problem,
        points: int | Points = 100,
        *,
        seed: int = 0,
        memory: float | str | None = None,
        ranks_per_factor: int | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        own = steady_problem_in(problem)
        self.problem, self._own = problem, own
        self.values = values = chosen_points(own, "points", points, seed, Stream.SNAPSHOTS)
        pool = FactorPool(
            own.operator,
            memory=memory,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
        )
        with blas_threads(), pool:
            if (needed := own.size * len(values) * blocks.SCALAR.itemsize) > pool.budget:
                raise Error(
                    f"{len(values):,} snapshots need {needed / 1e9:.3g} GB, and the budget is "
                    f"{pool.budget / 1e9:.3g} GB. Take fewer, or raise memory=."
                )
            self._block = blocks.zeros(len(own.space.numbering), len(values))
            self._free_norms, self.norms = np.empty((2, len(values)))
            for start in range(0, len(values), _HELD):
                some = slice(start, start + _HELD)
                self._block[:, some] = pool.solve(values[some], own.rhs.at(values[some]))
                self._free_norms[some] = own.norms(self._block[:, some])
                self.norms[some] = own.norms(self._block[:, some], values[some])
        self._outputs = own.output_values(self._block, values)

    @property
    def points(self) -> dict[str, Array]:
        return self._own.parameters.to_points(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Snapshots: {len(self):,} solutions with {self._own.size:,} unknowns"

    def pod(self, size: int | None = None, *, tol: float = 0.0) -> Basis:
        """The leading singular vectors in the X norm: the space of least mean square error.

        It has ``size`` vectors, or fewer if they leave a relative error under ``tol`` or round-off.
        """
        size, tol = self._limits(size, tol)
        with blas_threads():
            # A QR factorization first: the snapshots' Gram matrix would lose half of the digits.
            span = span_of(self._own, self._block)
            vectors, singular, _ = np.linalg.svd(self._coordinates(span), full_matrices=False)
            tails = np.sqrt(np.cumsum(np.append(singular, 0)[::-1] ** 2))[::-1]
            errors = tails / tails[0]
            size = min(size, int((errors > tol).sum()))
            block = span @ self._own.comm.bcast(vectors[:, :size])
        return Basis(self.problem, block, self.values[:0], errors[: size + 1])

    def ideal_greedy(self, size: int | None = None, *, tol: float = 0.0) -> Basis:
        """Add the snapshot that is farthest from the space, in the X norm, again and again.

        It ends at ``size`` vectors, or once every relative error is under ``tol`` or round-off.
        """
        size, tol = self._limits(size, tol)
        basis, chosen, errors = self._block[:, :0], list[int](), []
        with blas_threads():
            while True:
                errors.append(relative(distances := self.errors(basis), self.norms).max())
                if len(chosen) == size or (chosen and errors[-1] <= tol):
                    break
                new, taken = orthonormalize(self._own, basis, self._block[:, [worst(distances)]])
                if not taken:  # the farthest snapshot brings only round-off
                    break
                basis, chosen = np.hstack([basis, new]), [*chosen, worst(distances)]
        return Basis(self.problem, basis, self.values[chosen], np.array(errors))

    def validate(self, rom: ReducedModel) -> Validation:
        """``fx.validate`` at these points, with no new solves. Its effectivity is the paper's η."""
        model = bound(rom, self._own)
        basis = model.contents.vectors(model.size)
        with blas_threads():
            reduced = answer(model.system, model.spread, self.values)
            error = self.errors(basis, reduced.coefficients)
        true = {name: column.copy() for name, column in self._outputs.items()}
        return beside(self._own, self.values, rom.report.tol, reduced, error, self.norms, true)

    # The rest serves the library's own layers.

    def errors(self, basis: Array, coefficients: Array | None = None) -> Array:
        """``‖u − U a‖_X`` for these ``(points, basis)`` coefficients, or else for the best."""
        best = self._coordinates(basis)
        squares = self._free_norms**2 - np.linalg.norm(best, axis=0) ** 2
        close = np.flatnonzero(squares < (_CANCELLED * self._free_norms) ** 2)
        for start in range(0, len(close), _HELD):
            some = close[start : start + _HELD]
            squares[some] = self._own.norms(self._block[:, some] - basis @ best[:, some]) ** 2
        if coefficients is not None:
            squares += np.linalg.norm(coefficients.T - best, axis=0) ** 2
        return np.sqrt(np.where(np.isnan(squares), np.inf, squares))

    def _coordinates(self, basis: Array) -> Array:
        images = blocks.multiply(self._own.product, basis)
        return blocks.inner(self._own.comm, images, self._block)

    def _limits(self, size: int | None, tol: float) -> tuple[int, float]:
        with collective(self._own.comm):
            size = len(self) if size is None else check_count("size", size)
            tol = max(check_number("tol", tol, 0, 1), _ROUND_OFF)
            if not self._free_norms.any():
                raise Error("Every snapshot is zero, so they span no space. Check the load.")
        check_same(self._own.comm, "options", [size, tol])
        return size, tol
