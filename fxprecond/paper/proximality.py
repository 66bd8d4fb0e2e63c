"""δ_{r,m}: how far the test space of a Petrov-Galerkin projection is from the ideal one."""

from dataclasses import dataclass

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import share_out
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.model.weights import FittedWeights, Weights, pairs
from fxprecond.paper.pencil import Pencil
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.offline.terms import Adjoints

#: Points are taken in chunks whose arrays fill about this many bytes.
_CHUNK_BYTES = 2e7
#: A search for the worst point solves in full wherever the angle may be this close to the worst.
_CLOSE = 0.999


@dataclass(frozen=True, eq=False)
class _Factor:
    """The terms that one more factor brings. p runs over its terms, and s over all so far."""

    inside: Array  # H_p: (p, basis, basis)
    outside: Array  # F_ps, packed by ``_pack``
    traces: Array  # tr F_ps: (p, s)


class Proximality:
    """With ``B = (P A)ᴴ R U``, δ is the sine of the largest angle between U and ``R⁻¹ B``.

    Split ``R⁻¹ B = U H + W``, where W is orthogonal to U, and let ``F = Wᴴ R W``. The squared
    tangent of that angle is the largest μ of ``F x = μ HᴴH x``. The paper's pencil (C, D) has the
    eigenvalues ``γ = 1 / (1 + μ)``, but it needs an inverse and loses a small δ in ``1 − γ``.

    B is affine in the products ``λ_i θ_k``, so H and F are sums of stored r × r terms. The terms
    are made when they are first needed. Every method is collective.
    """

    def __init__(self, problem: AffineProblem, basis: Array, like: FactorPool) -> None:
        self._problem = problem
        self.basis = basis
        self._like = like
        self._tested: list[Array] = []  # P_iᴴ R U
        self._made: list[_Factor] = []

    def add_factors(self, adjoints: Adjoints, count: int) -> None:
        """Take in the next ``count`` of the ``P_i``, which are not needed afterwards."""
        indices = range(len(self._tested), len(self._tested) + count)
        solved = dict(adjoints(indices, blocks.multiply(self._problem.product, self.basis)))
        self._tested += [solved[j] for j in range(count)]

    def check_room(self, factors: int) -> None:
        """Refuse terms that would pass the memory budget. Every rank holds all of them."""
        terms, size = len(self._problem.operator.terms), self.basis.shape[1]
        entries = terms**2 * factors * (factors + 1) * size * (size + 1) / 4
        needed = entries * blocks.SCALAR.itemsize * (1 + blocks.IS_COMPLEX) * self._like.comm.size
        if needed > self._like.budget:
            raise Error(
                f"With {factors} factor(s), {terms} affine terms and {size} basis vectors, δ and "
                f"the fitted weights need {needed / 1e9:.3g} GB, and the budget is "
                f"{self._like.budget / 1e9:.3g} GB. Use fewer points or basis vectors, raise "
                "memory=, or give inverse= with weights='frobenius' and do without δ."
            )

    def _first(self, factors: int) -> list[_Factor]:
        if factors > len(self._made):
            self.check_room(factors)
            problem = self._problem
            with Norm(problem.product, problem.space.numbering, like=self._like) as norm:
                while len(self._made) < factors:
                    self._made.append(self._make(norm, self._tested[: len(self._made) + 1]))
        return self._made[:factors]

    def _make(self, norm: Norm, tested: list[Array]) -> _Factor:
        """The terms of the last factor. ``B_sᴴ W = (P_iᴴ R U)ᴴ A_k W``, so no B_s is kept."""
        comm, matrices, basis = self._problem.comm, self._problem.operator.terms, self.basis
        terms, size = len(matrices), basis.shape[1]
        loads = np.hstack([blocks.multiply(term, tested[-1], adjoint=True) for term in matrices])
        inside = blocks.inner(comm, basis, loads)
        images = blocks.multiply(self._problem.product, basis)
        rest = norm.solve(loads - images @ inside)
        rest = np.asfortranarray(rest - basis @ blocks.inner(comm, images, rest))
        local = np.empty((len(tested), terms, terms * size, size), blocks.SCALAR)
        for k, term in enumerate(matrices):
            image = blocks.multiply(term, rest).conj().T
            for i, block in enumerate(tested):
                local[i, k] = image @ block
        gram = blocks.total(comm, local).reshape(-1, terms, size, size).transpose(1, 0, 2, 3)
        traces = np.trace(gram, axis1=2, axis2=3)
        # F is summed as a half plus its adjoint, which would count a factor's own pairs twice.
        gram[:, -terms:] /= 2
        inside = inside.reshape(size, terms, size).transpose(1, 0, 2)
        return _Factor(inside, _pack(gram.reshape(-1, size, size)), traces)

    def _traces(self, factors: int) -> Array:
        """``tr F_ps`` for all pairs of terms."""
        rows = [factor.traces for factor in self._first(factors)]
        width = rows[-1].shape[1]
        lower = np.tril(np.vstack([np.pad(r, ((0, 0), (0, width - r.shape[1]))) for r in rows]))
        return lower + np.tril(lower, -1).conj().T

    def _inside(self, factors: int) -> Array:
        return np.concatenate([factor.inside for factor in self._first(factors)])

    def fitted_weights(self, factors: int) -> FittedWeights:
        """The minimiser of ``‖Uᴴ R (I − P A)‖² = ‖I − H‖_F² + tr F``, which bounds δ²."""
        traces, size = self._traces(factors), self.basis.shape[1]
        scales = np.sqrt(abs(traces.diagonal()))
        scales[scales == 0] = 1
        squares, vectors = np.linalg.eigh(traces / np.outer(scales, scales))
        root = scales[:, None] * vectors * np.sqrt(np.maximum(squares, 0))
        terms = np.hstack([self._inside(factors).conj().reshape(len(root), -1), root])
        target = np.concatenate([np.eye(size).ravel(), np.zeros(len(root))])
        return FittedWeights.of(terms.reshape(factors, -1, len(target)), target)

    def tangents(
        self, weights: Weights, factors: int, values: Array, *, only_worst: bool = False
    ) -> Array:
        """``δ / √(1 − δ²)`` at these points. With ``only_worst``, lesser ones may come out as 0."""
        made, inside, size = self._first(factors), self._inside(factors), self.basis.shape[1]
        lengths = np.sqrt(abs(self._traces(factors).diagonal()) + np.sum(abs(inside) ** 2, (1, 2)))
        entries = 4 * size**2 + len(made[-1].outside)
        chunk = int(np.clip(_CHUNK_BYTES / entries / blocks.SCALAR.itemsize, 1, 256))

        def rows(mine: Array) -> Array:
            squares, floor = [], 0.0
            with Pencil(size) as pencil:
                for some in np.split(mine, range(chunk, len(mine), chunk)):
                    theta = self._problem.operator.coefficients(some)
                    products = pairs(weights(some, theta), theta)
                    pencils = _pencils(made, inside, lengths, products)
                    for left, right in zip(*pencils, strict=True):
                        squares.append(pencil.largest(left, right, floor))
                        if only_worst and np.isfinite(squares[-1]):
                            floor = max(floor, _CLOSE * squares[-1])
            return np.sqrt(squares)

        return share_out(self._problem.comm, rows, values)


def _pack(matrices: Array) -> Array:
    """Rows that give the upper triangle of ``Σ (w X + its adjoint)``: see ``_pencils``."""
    rows, columns = np.triu_indices(matrices.shape[1])
    upper, lower = matrices[:, rows, columns], matrices[:, columns, rows]
    return np.vstack([upper, lower.conj()]) if blocks.IS_COMPLEX else upper + lower


def _pencils(
    made: list[_Factor], inside: Array, lengths: Array, products: Array
) -> tuple[Array, Array]:
    """F and HᴴH at a chunk of points, from their ``λ_i θ_k`` and the norms of the terms of B."""
    size, terms = inside.shape[1], len(made[0].inside)
    rows, columns = np.triu_indices(size)
    packed = np.zeros((len(products), len(rows)), blocks.SCALAR)
    for index, factor in enumerate(made):
        known = products[:, : (index + 1) * terms]
        shares = pairs(known[:, -terms:], known.conj())
        if blocks.IS_COMPLEX:
            shares = np.hstack([shares, shares.conj()])
        packed += shares @ factor.outside
    # The sum's own round-off is added, so that δ errs on the safe side.
    packed[:, rows == columns] += np.finfo(float).eps * (abs(products) @ lengths)[:, None] ** 2
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    outside = packed.take(places, axis=1)
    if blocks.IS_COMPLEX:
        np.conjugate(outside, out=outside, where=np.tri(size, dtype=bool))
    along = np.tensordot(products.conj(), inside, 1)
    return outside, along.conj().mT @ along
