"""A model under construction: its basis, its factorizations, and sweeps over many points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.model.equations import ReducedSystem, relative
from fxprecond.model.weights import FittedWeights, pairs
from fxprecond.problem.problem import Problem
from fxprecond.reduction.basis import orthonormalize
from fxprecond.reduction.terms import ReducedTerms


@dataclass(frozen=True, eq=False)
class Sweep:
    """The reduced model's own word on each of some points."""

    estimates: Array  # relative errors
    errors: Array  # (points, probes): sketches of the relative errors


class Growth:
    """Every method is collective. It adds what it is told to; ``Search`` decides what."""

    def __init__(self, problem: Problem, pool: FactorPool, seed: int) -> None:
        self.problem = problem
        self.pool = pool
        self.snapshots = np.empty((0, len(problem.parameters)))
        with Norm(problem.product, problem.space.numbering, like=pool) as norm:
            self._terms = ReducedTerms(problem, norm, self._adjoints, seed)
        self._weights: FittedWeights | None = None
        self._system: ReducedSystem | None = None

    def _adjoints(self, indices: range, block: Array) -> list[tuple[int, Array]]:
        factors = [self.pool.factors[index] for index in indices]
        return list(self.pool.apply(factors, [block] * len(factors), adjoint=True))

    @property
    def basis(self) -> Array:
        return self._terms.basis

    @property
    def size(self) -> int:
        return self._terms.size

    @property
    def factors(self) -> Array:
        """The points of the kept factorizations."""
        values = [factor.value for factor in self.pool.factors]
        return np.reshape(values, (-1, len(self.problem.parameters)))

    @property
    def room(self) -> int:
        """How many more factorizations fit the budget. There is always room for the first."""
        each = self.pool.factor_bytes + self._terms.bytes_per_factor
        free = self.pool.budget - self.pool.groups * self.pool.factor_bytes
        return max(int(free / each), 1) - len(self.pool.factors)

    @property
    def batch(self) -> int:
        """Points in a step. A solve with four columns costs little more than with one."""
        return min(max(self.size // 8, 4), 12)

    def agreed[T](self, local: T) -> T:
        """Rank 0's. Unlike processors may round differently, and must not part ways over it."""
        return self.problem.comm.bcast(local)

    @property
    def weights(self) -> FittedWeights:
        self._weights = self._weights or self._terms.fitted_weights()
        return self._weights

    @property
    def system(self) -> ReducedSystem:
        self._system = self._system or self._terms.system(self.weights)
        return self._system

    def restore(self, basis: Array, snapshots: Array, factors: Array) -> None:
        """Take up an earlier model's basis, and factorize again at its points."""
        self._add(basis, snapshots)
        done = 0
        while done < len(factors) and self.room > 0:
            count = min(self.room, self.pool.groups if done else 1)
            self.add_factors(factors[done : done + count])
            done += count

    def add_factors(self, values: Array) -> None:
        self.pool.solve(values, keep=len(values))
        self._add(self.basis[:, :0], values[:0])

    def add_snapshots(self, values: Array, keep: Array) -> tuple[Array, Array]:
        """Solve at these points and extend the basis, keeping the factorizations that are marked.

        Returns the true relative errors there, and the effectivities, from before.
        """
        order = np.argsort(~keep, kind="stable")
        kept = min(int(keep.sum()), max(self.room, 0))
        before = next(self.system.solve(values)) if self._terms.factors else None
        solutions = self.pool.solve(values[order], self.problem.rhs.at(values[order]), keep=kept)
        solutions = solutions[:, np.argsort(order)]
        errors = norms = self.problem.norms(solutions, values)
        estimates = np.full(len(values), np.inf)
        if before is not None:
            coefficients = np.where(np.isfinite(before.coefficients), before.coefficients, 0)
            errors = self.problem.norms(solutions - self.basis @ coefficients.T)
            estimates = before.error
        vectors, taken = orthonormalize(self.problem, self.basis, solutions)
        self._add(vectors, values[taken])
        return self.agreed((relative(errors, norms), relative(estimates, errors)))

    def _add(self, vectors: Array, snapshots: Array) -> None:
        self._weights = self._system = None
        self.snapshots = np.vstack([self.snapshots, snapshots])
        self._terms.add_basis(vectors)
        # Each factor's share of the memory grows with the basis.
        self.pool.release(keep=len(self.pool.factors) + min(self.room, 0))
        while self._terms.factors > len(self.pool.factors):
            self._terms.drop_factor()
        self._terms.add_factors(len(self.pool.factors) - self._terms.factors)

    def sweep(self, values: Array) -> Sweep:
        system = self.system

        def rows(mine: Array) -> Array:
            return np.vstack(
                [
                    np.column_stack(
                        [
                            s.relative_error,
                            s.sketch * relative(np.ones(len(s.norm)), s.norm)[:, None],
                        ]
                    )
                    for s in system.solve(mine)
                ]
            )

        with np.errstate(invalid="ignore"):
            table = share_out(self.problem.comm, rows, values)
        return Sweep(table[:, 0].real, table[:, 1:])

    def misfit_vectors(self, values: Array) -> Array:
        """Sketches of ``I − P A`` at a few points. Not collective."""
        theta = self.problem.operator.coefficients(values)
        return self.weights.residuals(theta, self.weights(values, theta))

    def misfits(self, values: Array) -> Array:
        """How far ``P A`` is from I where errors lie: 0 at a factor's point, and at most 1."""
        return self._in_chunks(
            lambda c: np.linalg.norm(self.misfit_vectors(c), axis=1), values, 512
        )

    def gains(self, values: Array) -> Array:
        """The least singular value of ``Uᴴ R P A U``, which is 1 if P is exact.

        A misfit is an average, and can hide the one direction that ``P A`` nearly loses. The
        projection then errs in just that direction, and the estimate does not see it.
        """
        system, size = self.system, self.size

        def least(mine: Array) -> Array:
            theta = system.theta(mine)
            matrices = np.tensordot(pairs(system.weights(mine, theta), theta), square, 1)
            squares = np.linalg.eigvalsh(matrices @ matrices.conj().transpose(0, 2, 1))
            return np.sqrt(np.maximum(squares.min(axis=1, initial=1), 0))

        tested = system.operator[..., system.operator.shape[3] - size :]
        square = tested.reshape(tested.shape[0] * tested.shape[1], size, size)
        return self._in_chunks(least, values, 64)

    def _in_chunks(self, function: Callable[[Array], Array], values: Array, chunk: int) -> Array:
        def rows(mine: Array) -> Array:
            return np.concatenate(
                [function(c) for c in np.array_split(mine, len(mine) // chunk + 1)]
            )

        return share_out(self.problem.comm, rows, values)
