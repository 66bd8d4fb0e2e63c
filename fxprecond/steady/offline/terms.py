"""The affine terms of the reduced system, grown as basis vectors and factors are added."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.base.arrays import Array
from fxprecond.model.weights import FittedWeights, Weights
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.galerkin_terms import GalerkinTerms
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.steady.model.quadratics import ReducedQuadratic
from fxprecond.steady.offline.probes import Probes

#: ``adjoints(indices, block)`` yields ``(j, P_iᴴ block)`` for ``i = indices[j]``, in any order.
type Adjoints = Callable[[range, Array], Iterable[tuple[int, Array]]]

#: At most about this many columns ``A_k w`` exist at once.
_IMAGES = 128
#: The random trial vectors' share in the fit of the weights, beside the basis's. Without them,
#: `thermal_bci` takes half as many factors again, and its estimate is out by 5.
_RANDOM_SHARE = 0.3


class ReducedTerms:
    """``testsᴴ P_i A_k U`` and ``testsᴴ P_i b_j``. Every method is collective.

    ``P_iᴴ tests`` is kept for each factor. A new basis vector then costs one adjoint solve for
    each factor, however many affine terms there are, and the rest is dense products. Galerkin's
    projection has no tests ``R U``, and so needs no such solve.

    Args:
        problem: The problem.
        probes: Its probes.
        adjoints: The action of the ``P_iᴴ``.
        galerkin: Whether the projection is Galerkin's.
    """

    def __init__(
        self, problem: AffineProblem, probes: Probes, adjoints: Adjoints, *, galerkin: bool = False
    ) -> None:
        self._problem = problem
        self._adjoints = adjoints
        self._probes, self._random = probes.tests, probes.trials.shape[1]
        vectors = (output.vectors for output in problem.outputs.values())
        self._functionals = np.hstack([self._probes[:, :0], *vectors])
        self._trials = Columns(probes.trials.astype(problem.dtype))
        self._tested: list[Columns] = []
        self._galerkin = GalerkinTerms(problem) if galerkin else None
        terms, tests = (
            len(problem.operator.terms),
            self._probes.shape[1] + self._functionals.shape[1],
        )
        self._operator = np.zeros((0, terms, self._random, tests), problem.dtype)
        self._rhs = np.zeros((0, problem.rhs.terms.shape[1], tests), problem.dtype)
        self._magnitudes = np.zeros((int(galerkin), terms, 0))
        self._target = self._tests_of(self._trials.block, self._probes)

    @property
    def is_galerkin(self) -> bool:
        return self._galerkin is not None

    @property
    def basis(self) -> Array:
        return self._trials.block[:, self._random :]

    @property
    def sketched(self) -> Array:
        """``(Zᴴ U)ᵀ``."""
        return self._target[self._random :]

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def factors(self) -> int:
        return len(self._tested)

    @property
    def bytes_per_factor(self) -> int:
        """What this object holds for each factor, over all ranks."""
        return self._problem.size * self._operator.shape[3] * self._operator.itemsize

    @property
    def bytes_of_basis(self) -> int:
        """The probes and the trial vectors, and the copy of the basis that the model gets."""
        columns = self._probes.shape[1] + self._functionals.shape[1] + self._random + 2 * self.size
        return self._problem.size * columns * self._operator.itemsize

    def add_factors(self, count: int) -> None:
        """Take in the next ``count`` of the ``P_i``."""
        if not count:
            return
        problem, tested = self._problem, self.basis[:, : 0 if self.is_galerkin else self.size]
        images = blocks.multiply(problem.product, tested)
        tests = np.hstack([self._probes, self._functionals.conj(), images])
        indices = range(self.factors, self.factors + count)
        solved = {j: Columns(block) for j, block in self._adjoints(indices, tests)}
        self._tested += [solved[j] for j in range(count)]
        new = [solved[j].block for j in range(count)]
        loads = [self._tests_of(problem.rhs.terms, block) for block in new]
        self._operator = np.concatenate([self._operator, self._project(new, self._trials.block)])
        self._rhs = np.concatenate([self._rhs, loads])
        if not self.is_galerkin:
            sizes = [self._sizes(block[:, tests.shape[1] - self.size :], tested) for block in new]
            self._magnitudes = np.concatenate([self._magnitudes, sizes])

    def drop_factor(self) -> None:
        """Forget the last of the ``P_i``."""
        self._tested.pop()
        self._operator, self._rhs = self._operator[:-1], self._rhs[:-1]
        self._magnitudes = self._magnitudes[: 1 if self.is_galerkin else -1]

    def add_basis(self, vectors: Array) -> None:
        """Append orthonormal vectors to the basis."""
        count = vectors.shape[1]
        if not count:
            return
        if self._galerkin is None:
            self._add_tests(vectors)
        trials = self._operator.shape[2]
        self._operator = np.pad(self._operator, ((0, 0), (0, 0), (0, count), (0, 0)))
        if self.factors:
            self._operator[:, :, trials:] = self._project([t.block for t in self._tested], vectors)
        self._target = np.vstack([self._target, self._tests_of(vectors, self._probes)])
        self._trials.append(vectors)
        if self._galerkin is not None:
            self._galerkin.extend(self.basis)
            self._magnitudes = np.dstack([self._magnitudes, self._sizes(vectors, vectors)[None]])

    def _add_tests(self, vectors: Array) -> None:
        """Append ``R vectors`` to the tests."""
        problem, count = self._problem, vectors.shape[1]
        factors, terms, trials, tests = self._operator.shape
        self._operator = np.pad(self._operator, ((0, 0), (0, 0), (0, 0), (0, count)))
        self._rhs = np.pad(self._rhs, ((0, 0), (0, 0), (0, count)))
        self._magnitudes = np.pad(self._magnitudes, ((0, 0), (0, 0), (0, count)))
        if not factors:
            return
        new = np.zeros((len(vectors), factors * count), problem.dtype, order="F")
        for i, block in self._adjoints(range(factors), blocks.multiply(problem.product, vectors)):
            new[:, i * count : (i + 1) * count] = block
            self._tested[i].append(block)
        for i, block in enumerate(np.hsplit(new, factors)):
            self._magnitudes[i, :, -count:] = self._sizes(block, vectors)
        rows = self._project([new], self._trials.block).reshape(terms, trials, factors, count)
        self._operator[..., tests:] = rows.transpose(2, 0, 1, 3)
        loads = self._tests_of(problem.rhs.terms, new)
        self._rhs[..., tests:] = loads.reshape(len(loads), factors, count).transpose(1, 0, 2)

    def _sizes(self, tests: Array, trials: Array) -> Array:
        """About ``|test_j|ᵀ |A_k| |trial_j|``, from the diagonals: ``(terms, vectors)``."""
        diagonals = abs(self._problem.operator.diagonals)
        return 2 * blocks.inner(self._problem.comm, diagonals, abs(tests) * abs(trials))

    def _tests_of(self, vectors: Array, tests: Array) -> Array:
        """``testsᴴ vectors``, transposed: ``(vectors, tests)``."""
        return blocks.inner(self._problem.comm, vectors, tests).conj()

    def _project(self, tested: Sequence[Array], trials: Array) -> Array:
        """``tested[i]ᴴ A_k trials``, as ``(i, k, trials, tests)``."""
        terms, count, local = self._problem.operator.terms, trials.shape[1], []
        for some in blocks.column_ranges(len(terms), max(_IMAGES // count, 1)):
            images = np.empty((len(terms[some]) * count, len(trials)), self._problem.dtype)
            for term, rows in zip(terms[some], np.split(images, len(terms[some])), strict=True):
                np.conj(blocks.multiply(term, trials).T, out=rows)
            local.append([images @ block for block in tested])
        total = blocks.total(self._problem.comm, np.concatenate(local, axis=1)).conj()
        return total.reshape(len(tested), len(terms), count, -1)

    def fitted_weights(self, first: int) -> FittedWeights:
        """Weights that make ``I − P A`` small on random vectors, and the basis from ``first``."""
        random, probes = self._random, self._probes.shape[1]
        trials = np.r_[:random, random + first : random + self.size]
        target = self._target[trials]
        shares = np.full((len(target), 1), 1 / (np.linalg.norm(target[random:]) or 1))
        shares[:random] = _RANDOM_SHARE / np.linalg.norm(target[:random])
        return FittedWeights.of(shares * self._operator[:, :, trials, :probes], shares * target)

    def system(self, weights: Weights) -> ReducedSystem:
        """The reduced system as it stands. Later growth leaves it alone."""
        problem = self._problem
        outputs, galerkin, basis = problem.outputs, self._galerkin, self.basis
        return ReducedSystem(
            theta=problem.operator.coefficients,
            phi=problem.rhs.coefficients,
            gamma=problem.lift.coefficients,
            outputs={name: output.coefficients for name, output in outputs.items()},
            weights=weights,
            operator=self._operator[:, :, self._random :].copy(),
            rhs=self._rhs,
            functionals=blocks.total(problem.comm, basis.T @ self._functionals),
            constants=np.concatenate([[], *(output.constants for output in outputs.values())]),
            coupling=blocks.inner(problem.comm, basis, problem.lift.coupling),
            gram=problem.lift.gram,
            magnitudes=self._magnitudes.reshape(math.prod(self._magnitudes.shape[:2]), self.size),
            interpolation=np.array([output.interpolation_error for output in outputs.values()]),
            galerkin=Galerkin(galerkin.operator, galerkin.rhs) if galerkin else None,
            quadratics={
                name: ReducedQuadratic(
                    part.coefficients, part.project(basis), part.magnitudes(basis), part.real
                )
                for name, output in outputs.items()
                if (part := output.quadratic) is not None
            },
        )
