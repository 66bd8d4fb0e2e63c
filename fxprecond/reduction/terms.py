"""The affine terms of the reduced system, grown as basis vectors and factors are added."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.random_rows import Stream, random_signs
from fxprecond.base.arrays import Array
from fxprecond.model.equations import ReducedSystem
from fxprecond.model.weights import FittedWeights, Weights
from fxprecond.problem.problem import Problem

#: ``adjoints(indices, block)`` yields ``(j, P_iᴴ block)`` for ``i = indices[j]``, in any order.
type Adjoints = Callable[[range, Array], Iterable[tuple[int, Array]]]

#: The probes' own spread in the estimate is about 1/√(2 · PROBES): a tenth.
PROBES = 48
#: Random trial vectors keep the fit honest on directions that the basis has not met yet.
_ROUGH, _ROUGH_SHARE = 16, 0.3
#: At most about this many columns ``A_k w`` exist at once.
_IMAGES = 128


class ReducedTerms:
    """``testsᴴ P_i A_k U`` and ``testsᴴ P_i b_j``. Every method is collective.

    ``P_iᴴ tests`` is kept for each factor. A new basis vector then costs one adjoint solve for
    each factor, however many affine terms there are, and the rest is dense products.

    Args:
        problem: The problem.
        norm: Its norm, which is needed only here, for the probes.
        adjoints: The action of the ``P_iᴴ``.
        seed: Seeds the probes.
    """

    def __init__(self, problem: Problem, norm: Norm, adjoints: Adjoints, seed: int) -> None:
        self._problem = problem
        self._adjoints = adjoints
        numbering = problem.space.numbering
        # With no more unknowns than probes, the identity makes the estimate exact.
        white = 1.0 * (numbering[:, None] == np.arange(min(problem.size, PROBES)))
        if problem.size > PROBES:
            white = random_signs(numbering, PROBES, seed, Stream.PROBES) / np.sqrt(PROBES)
        self._probes = norm.probes(white)
        outputs = problem.outputs.values()
        self._functionals = np.hstack([white[:, :0], *(output.vectors for output in outputs)])
        self._trials = Columns(random_signs(numbering, _ROUGH, seed, Stream.ROUGH) / norm.scale)
        self._tested: list[Columns] = []
        tests = white.shape[1] + self._functionals.shape[1]
        self._operator = np.zeros((0, len(problem.operator.terms), _ROUGH, tests), blocks.SCALAR)
        self._rhs = np.zeros((0, problem.rhs.terms.shape[1], tests), blocks.SCALAR)
        self._target = self._tests_of(self._trials.block, self._probes)

    @property
    def basis(self) -> Array:
        return self._trials.block[:, _ROUGH:]

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def factors(self) -> int:
        return len(self._tested)

    @property
    def bytes_per_factor(self) -> int:
        """What this object holds for each factor, over all ranks."""
        return self._problem.size * self._operator.shape[3] * blocks.SCALAR.itemsize

    def add_factors(self, count: int) -> None:
        """Take in the next ``count`` of the ``P_i``."""
        if not count:
            return
        images = blocks.multiply(self._problem.product, self.basis)
        tests = np.hstack([self._probes, self._functionals.conj(), images])
        indices = range(self.factors, self.factors + count)
        solved = {j: Columns(block) for j, block in self._adjoints(indices, tests)}
        self._tested += [solved[j] for j in range(count)]
        new = [solved[j].block for j in range(count)]
        loads = [self._tests_of(self._problem.rhs.terms, block) for block in new]
        self._operator = np.concatenate([self._operator, self._project(new, self._trials.block)])
        self._rhs = np.concatenate([self._rhs, loads])

    def drop_factor(self) -> None:
        """Forget the last of the ``P_i``."""
        self._tested.pop()
        self._operator, self._rhs = self._operator[:-1], self._rhs[:-1]

    def add_basis(self, vectors: Array) -> None:
        """Append orthonormal vectors to the basis."""
        count = vectors.shape[1]
        if not count:
            return
        factors, terms, trials, tests = self._operator.shape
        operator = np.zeros((factors, terms, trials + count, tests + count), blocks.SCALAR)
        operator[:, :, :trials, :tests] = self._operator
        rhs = np.pad(self._rhs, ((0, 0), (0, 0), (0, count)))
        if factors:
            new = blocks.zeros(len(vectors), factors * count)
            images = blocks.multiply(self._problem.product, vectors)
            for i, block in self._adjoints(range(factors), images):
                new[:, i * count : (i + 1) * count] = block
                self._tested[i].append(block)
            rows = self._project([new], self._trials.block).reshape(terms, trials, factors, count)
            operator[:, :, :trials, tests:] = rows.transpose(2, 0, 1, 3)
            operator[:, :, trials:] = self._project([t.block for t in self._tested], vectors)
            loads = self._tests_of(self._problem.rhs.terms, new)
            rhs[:, :, tests:] = loads.reshape(len(loads), factors, count).transpose(1, 0, 2)
        self._operator, self._rhs = operator, rhs
        self._target = np.vstack([self._target, self._tests_of(vectors, self._probes)])
        self._trials.append(vectors)

    def _tests_of(self, vectors: Array, tests: Array) -> Array:
        """``testsᴴ vectors``, transposed: ``(vectors, tests)``."""
        return blocks.inner(self._problem.comm, vectors, tests).conj()

    def _project(self, tested: Sequence[Array], trials: Array) -> Array:
        """``tested[i]ᴴ A_k trials``, as ``(i, k, trials, tests)``."""
        matrices, count = self._problem.operator.terms, trials.shape[1]
        local = np.empty((len(tested), len(matrices) * count, tested[0].shape[1]), blocks.SCALAR)
        step = max(_IMAGES // count, 1)
        room = blocks.zeros(len(trials), min(step, len(matrices)) * count)
        for start in range(0, len(matrices), step):
            some = matrices[start : start + step]
            for k, matrix in enumerate(some):
                blocks.multiply(matrix, trials, out=room[:, k * count : (k + 1) * count])
            images = room[:, : len(some) * count].T.conj()
            for index, block in enumerate(tested):
                local[index, start * count : start * count + len(images)] = images @ block
        total = blocks.total(self._problem.comm, local).conj()
        return total.reshape(len(tested), len(matrices), count, -1)

    def fitted_weights(self) -> FittedWeights:
        """Weights that make ``I − P A`` small where errors lie, scaled so that P = 0 gives 1.

        Errors resemble the latest basis vectors most, so those count for more.
        """
        probes = self._probes.shape[1]
        shares = np.concatenate([np.ones(_ROUGH), np.sqrt(np.arange(1, self.size + 1))])
        sizes = np.linalg.norm(self._target, axis=1) * shares
        shares[:_ROUGH] *= _ROUGH_SHARE / np.linalg.norm(sizes[:_ROUGH])
        shares[_ROUGH:] /= np.linalg.norm(sizes[_ROUGH:]) or 1
        shares = shares[:, None] / np.linalg.norm(shares[:, None] * self._target)
        return FittedWeights.of(shares * self._operator[..., :probes], shares * self._target)

    def system(self, weights: Weights) -> ReducedSystem:
        """The reduced system as it stands. Later growth leaves it alone."""
        problem = self._problem
        outputs = problem.outputs
        return ReducedSystem(
            theta=problem.operator.coefficients,
            phi=problem.rhs.coefficients,
            gamma=problem.lift.coefficients,
            outputs={name: output.coefficients for name, output in outputs.items()},
            weights=weights,
            operator=self._operator[:, :, _ROUGH:].copy(),
            rhs=self._rhs,
            functionals=blocks.total(problem.comm, self.basis.T @ self._functionals),
            constants=np.concatenate([[], *(output.constants for output in outputs.values())]),
            coupling=blocks.inner(problem.comm, self.basis, problem.lift.coupling),
            gram=problem.lift.gram,
        )
