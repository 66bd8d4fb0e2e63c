"""A model under construction: its basis, its factors, and its reduced terms."""

from dataclasses import replace

import numpy as np

from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.model.weights import FittedWeights
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize
from fxprecond.steady.model.equations import ReducedSystem, spare_for
from fxprecond.steady.offline.full_solves import FullSolves
from fxprecond.steady.offline.probes import Probes
from fxprecond.steady.offline.terms import ReducedTerms


class Growth:
    """Every method is collective. It adds what it is told to; ``SteadyBuilder`` decides what.

    The preconditioned projection needs every factor for each new basis vector. Galerkin's needs a
    factor only as it is taken in, so the pool keeps it no longer, unless full solves iterate on it.

    With no ``seed`` it grows only factors, for the full solves of ``validate``.
    """

    def __init__(
        self, problem: AffineProblem, pool: FactorPool, seed: int | None, *, galerkin: bool
    ) -> None:
        self.problem, self.pool = problem, pool
        self.solves = FullSolves(problem, pool, self, validates=seed is None)
        #: The points of the basis's vectors, and of the factors.
        self.snapshots = self.factors = np.empty((0, len(problem.parameters)))
        self._probes = Probes.plain(problem) if seed is None else Probes.of(problem, pool, seed)
        self._terms = ReducedTerms(problem, self._probes, self._adjoints, galerkin=galerkin)
        self._system: ReducedSystem | None = None

    def _adjoints(self, indices: range, block: Array) -> list[tuple[int, Array]]:
        """Those asked for are always the last that the pool holds."""
        factors = self.pool.factors[-len(indices) :]
        return list(self.pool.apply(factors, [block] * len(factors), adjoint=True))

    @property
    def is_galerkin(self) -> bool:
        return self._terms.is_galerkin

    @property
    def basis(self) -> Array:
        return self._terms.basis

    @property
    def vectors(self) -> int:
        return self._terms.size

    @property
    def size(self) -> int:
        """The vectors that are left for an answer, beside its share of spare ones."""
        return next(r for r in range(self.vectors + 1) if r + spare_for(r) >= self.vectors)

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.size, self.vectors - self.size)

    @property
    def batch(self) -> int:
        """Points in a step. A solve with four columns costs little more than with one, and in an
        iteration the points are spread over several factors: with four, `bracket` takes longer."""
        least = 8 if self.solves.iterates else 4
        return min(max(self.vectors // 12, least), 12, max(self.vectors, 1))

    @property
    def room(self) -> int:
        """How many more factors fit the budget. There is always room for the first."""
        each = self._terms.bytes_per_factor + (0 if self.is_galerkin else self.pool.factor_bytes)
        return max(int(self.pool.room / each), 1) - len(self.factors)

    def agreed[T](self, local: T) -> T:
        """Rank 0's. Unlike processors may round differently, and must not part ways over it."""
        return self.problem.comm.bcast(local)

    def system(self, sizes: Sizes | None = None) -> ReducedSystem:
        """By default that of the whole basis."""
        if self._system is None:
            # Galerkin's P meets only errors, which resemble the spare vectors. The first vectors
            # hold the resonant modes: fitted to those, P halves the estimate of `cavity` in places.
            first = max(min(self.size, self.vectors - 1), 0) if self.is_galerkin else 0
            system = self._terms.system(self._terms.fitted_weights(first))
            spare = self.vectors - self.size
            self._system = replace(system, spare=spare, sketched=self._terms.sketched)
        if sizes is None or sizes == self.sizes:
            return self._system
        return self._system.truncated(*sizes)

    def begin(self, value: Array) -> None:
        """The first snapshot, whose factorization is the first factor."""
        self._extend(value, self.solves.direct(value, keep=1), new_factors=value)

    def restore(self, basis: Array, snapshots: Array, factors: Array) -> None:
        """Take up an earlier model's basis, and factorize again at its points."""
        self._terms.add_basis(basis)
        self.snapshots = snapshots
        self.add_factors(factors)

    def project(self, *, galerkin: bool, factors: Array, basis: Array | None = None) -> None:
        """Change the projection, or the basis, with factors at these points."""
        basis = self.basis if basis is None else basis
        self._terms = ReducedTerms(self.problem, self._probes, self._adjoints, galerkin=galerkin)
        self.factors = factors[:0]
        self.pool.release()
        self.restore(basis, self.snapshots, factors)

    def add_factors(self, values: Array) -> None:
        """As many of them as there is room for."""
        while len(values) and self.room > 0:
            count = min(self.room, self.pool.groups if len(self.factors) else 1)
            some, values = values[:count], values[count:]
            self.pool.solve(some, keep=len(some))
            self._take_in(some)

    def fit(self) -> FittedWeights:
        """The least-squares problem of the weights."""
        weights = self.system().weights
        assert isinstance(weights, FittedWeights)
        return weights

    def hold(self, value: Array) -> bool:
        """Add a factor for the snapshots in hand to iterate on, if the pool can then hold all."""
        count = len(self.factors)
        if not len(self.pool.factors) == count < self._fitting(count + 1):
            return False
        self.add_factors(value)
        return len(self.factors) > count

    def _fitting(self, factors: int) -> int:
        """How many factors the pool can hold in a model with this many."""
        free = self.pool.room - factors * self._terms.bytes_per_factor
        return max(int(free / max(self.pool.factor_bytes, 1)), 1)

    def _take_in(self, values: Array) -> None:
        """The factors that the pool has just kept."""
        held = len(self.pool.factors) - len(values)
        is_prefix = held == len(self.factors)
        self._terms.add_factors(len(values))
        self.factors, self._system = np.vstack([self.factors, values]), None
        if self.is_galerkin and not is_prefix:
            self.pool.release(keep=held)
        self._fit_memory()

    def _fit_memory(self) -> None:
        """The basis grows, and with it what each factor needs."""
        self.pool.reserved = self._terms.bytes_of_basis + self.solves.bytes
        self.drop_factors(len(self.factors) + min(self.room, 0))
        if self.is_galerkin:
            self.pool.release(keep=min(self._fitting(len(self.factors)), self.solves.most_held))

    def drop_factors(self, keep: int) -> None:
        """Forget all but the first ``keep``."""
        while self._terms.factors > keep:
            self._terms.drop_factor()
            self.factors, self._system = self.factors[:-1], None
        self.pool.release(keep=keep)

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        """Extend the basis at these points. Returns the true relative errors there, from before.

        ``allowed`` are the absolute errors that the finished model may have there.
        """
        system = self.system()
        solutions = self.solves.snapshots(values, system, self.basis, allowed)
        coefficients = np.vstack([solved.coefficients for solved in system.solve(values)])
        coefficients = np.where(np.isfinite(coefficients), coefficients, 0)
        errors = self.problem.norms(solutions - self.basis[:, : system.size] @ coefficients.T)
        norms = self.problem.norms(solutions, values)
        self._extend(values, solutions)
        return self.agreed(errors / np.where(norms > 0, norms, 1))

    def _extend(self, values: Array, solutions: Array, new_factors: Array | None = None) -> None:
        vectors, taken = orthonormalize(self.problem, self.basis, solutions)
        self.snapshots, self._system = np.vstack([self.snapshots, values[taken]]), None
        self._terms.add_basis(vectors)
        if new_factors is not None:
            self._take_in(new_factors)
        self._fit_memory()
