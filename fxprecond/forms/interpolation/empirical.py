"""Empirical interpolation: ``g(x, ξ) ≈ Σ_j g(x_j, ξ) ℓ_j(x)``.

The functions ℓ_j are combinations of snapshots ``g(x, ξ_m)``, so their terms come from assembling
the form at the points ξ_m. Several functions of the same parameters, such as the entries of a
geometric map's metric, are interpolated as one: x then also says which of them is meant. That takes
hardly more terms than one alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fxprecond.algebra.cross import column_sizes, cross_approximation
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.forms.interpolation.nonaffine import MixedFactor
from fxprecond.forms.interpolation.sampling import MOST_SAMPLES
from fxprecond.forms.splitting.coefficient_text import Monomial

#: The samples in space and the points that the greedy starts on, and the fewest that a round adds.
_START, _ADDED = 1000, 250
_ROUNDS = 6
#: The greedy aims this far under the tolerance, so that unseen points meet it too.
_MARGIN = 0.25
#: An interpolant that misses its tolerance is still of use if its error is under this.
_USABLE = 1e-2
#: An error that is not under _BEGUN after _PATIENCE terms will not converge in time.
_PATIENCE, _BEGUN = 300, 0.2
_CHECKED_ENTRIES = 8_000_000


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The result of an interpolation with M terms."""

    subject: str  # what was interpolated, for notes
    coefficients: list[Monomial]  # g(x_j, ξ)
    values: Array  # (M, parameters): the points ξ_m
    matrix: Array  # (M, M): g(x_j, ξ_m) / scales[j]
    scales: Array  # (M,)
    error: float  # the worst max |g − interpolant| / max |g| at unseen points
    worst: Array  # (parameters,): where that was

    def combine(self, snapshots: Array) -> Array:
        """The terms for ℓ_j from those for ``g(x, ξ_m)``, both ``(M, entries)``."""
        sizes = column_sizes(self.matrix)[:, None]
        factors = scipy.linalg.lu_factor(self.matrix.T / sizes)
        terms = scipy.linalg.lu_solve(factors, snapshots / sizes, check_finite=False)
        return terms / self.scales[:, None]


class Interpolator:
    """Interpolates the functions ``monomial(ξ) · factor(x, ξ)`` together. It does not communicate.

    A *row* is one sample of one of these parts.
    """

    def __init__(
        self, parts: Sequence[tuple[Monomial, MixedFactor]], parameters: Parameters
    ) -> None:
        self._parts = parts
        self._parameters = parameters
        self._monomials = Coefficients([str(monomial) for monomial, _ in parts], parameters)
        counts = [min(factor.size, max(MOST_SAMPLES // len(parts), _START)) for _, factor in parts]
        self._part = np.repeat(np.arange(len(parts)), counts)
        self._sample = np.concatenate([np.arange(count) for count in counts])
        self._first_rows = np.flatnonzero(self._sample < max(_START // len(parts), 20))
        # The parts may have different units, so each is measured against its typical size.
        self._scales = np.ones(len(parts))
        table = abs(self._table(np.flatnonzero(self._sample < _START), self._draw(50, 0)))
        for part in range(len(parts)):
            sizes = table[self._part[self._sample < _START] == part].max(axis=0, initial=0)
            self._scales[part] = np.median(sizes[sizes > 0]) if sizes.any() else 1

    def interpolate(self, tol: float, most: int) -> Interpolant:
        """An interpolant within ``tol``, or else the best with ``most`` terms if that is of use."""
        rows, training = self._first_rows, self._draw(_START, 0)
        unseen_count = int(np.clip(_CHECKED_ENTRIES // max(len(self._part), 1), _ADDED, 5000))
        limit = min(most, _PATIENCE)
        for round_ in range(1, _ROUNDS + 1):
            table = self._table(rows, training)
            pivot_rows, pivot_columns, left = cross_approximation(table, _MARGIN * tol, limit)
            if limit < most and _MARGIN * tol < left < _BEGUN:
                limit = most
                pivot_rows, pivot_columns, left = cross_approximation(table, _MARGIN * tol, limit)
            nodes, values = rows[pivot_rows], training[pivot_columns]
            matrix, unseen = (
                table[np.ix_(pivot_rows, pivot_columns)],
                self._draw(unseen_count, round_),
            )
            errors = self._errors(nodes, values, matrix, unseen)
            by_point, by_row = errors.max(axis=0, initial=0), errors.max(axis=1)
            # More training helps unless the number of terms is what holds the error up.
            is_limited = left > _MARGIN * tol and (left > _USABLE or by_point.max() < 30 * left)
            if by_point.max() <= tol or is_limited:
                break
            added = max(_ADDED, len(nodes))
            rows = np.union1d(rows, np.argsort(-by_row)[:added])
            more = self._draw(max(added - unseen_count, 0), _ROUNDS + round_)
            training = np.vstack([training, unseen[np.argsort(-by_point)[:added]], more])
        error = float(by_point.max())
        if error > max(tol, _USABLE):
            raise Error(
                f"{self._parts[self._part[by_row.argmax()]][1].subject} is not affine in the "
                f"parameters, and its interpolation does not converge: the error is {error:.1g} "
                f"with {len(nodes)} terms. A jump or a narrow peak that moves does this. Smooth "
                "it, narrow the ranges, or map the domain so that it stays in place."
            )
        coefficients = [self._coefficient(node) for node in nodes]
        scales, worst = self._scales[self._part[nodes]], unseen[by_point.argmax()]
        return Interpolant(self._subject, coefficients, values, matrix, scales, error, worst)

    @property
    def _subject(self) -> str:
        first, *others = dict.fromkeys(factor.brief for _, factor in self._parts)
        return first + f" and {len(others)} more" * bool(others)

    def _draw(self, count: int, seed: int) -> Array:
        """Random values, some on the ends of the ranges, where interpolation is at its worst."""
        unit = self._parameters.to_unit(self._parameters.draw(count, seed, Stream.START))
        return self._parameters.from_unit(np.clip(1.1 * unit - 0.05, 0, 1))

    def _table(self, rows: Array, values: Array) -> Array:
        """The scaled ``g`` as ``(rows, points)``."""
        weights = self._monomials(values) / self._scales
        pieces = [
            factor.table(self._sample[rows[self._part[rows] == part]], values) * weights[:, part]
            for part, (_, factor) in enumerate(self._parts)
        ]
        return np.vstack(pieces)[np.argsort(np.argsort(self._part[rows], kind="stable"))]

    def _errors(self, nodes: Array, values: Array, matrix: Array, unseen: Array) -> Array:
        """The interpolant's error ``(all rows, points)``, relative to the largest ``|g|``."""
        rows = np.arange(len(self._part))
        exact = self._table(rows, unseen)
        sizes = column_sizes(exact)
        if len(nodes):
            scales = column_sizes(matrix)
            factors = scipy.linalg.lu_factor(matrix / scales)
            weights = scipy.linalg.lu_solve(factors, exact[nodes]) / scales[:, None]
            for start in range(0, len(rows), _START):
                some = slice(start, start + _START)
                exact[some] -= self._table(rows[some], values) @ weights
        return abs(exact) / sizes

    def _coefficient(self, row: int) -> Monomial:
        monomial, factor = self._parts[self._part[row]]
        return monomial * factor.coefficient(self._sample[row])
