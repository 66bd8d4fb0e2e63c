"""The reduced equations: the one code path of the greedy's sweeps and the user's queries."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.threads import known_libraries
from fxprecond.model.stacks import relative, squares, times
from fxprecond.model.weights import Weights, pairs
from fxprecond.steady.model.nested import Nested, solve_nested, suits_cholesky
from fxprecond.steady.model.quadratics import ReducedQuadratic

#: Points are taken in chunks whose reduced matrices fill about this many bytes.
_CHUNK_BYTES = 12_000_000
#: Round-off is seldom over this share of the bound in which no two errors cancel.
ROUND_OFF = 0.025 * np.finfo(float).eps
#: A full solve has more, and an error can only be seen against one.
WITH_FULL_SOLVE = 2.5
#: A solution with this much round-off comes from a system that is singular to working precision.
SINGULAR = 0.0025
#: A lower gain says more of the one direction that it was measured in than of P.
LEAST_GAIN = 0.25
#: A sum that is this small beside its terms is zero.
CANCELLED = 1e-13

type _Room = dict[tuple[str, np.dtype], Array]


def spare_for(size: int) -> int:
    """The spare vectors behind an answer of this size: a quarter more, and ten at least.

    Fewer than that often miss the whole error of a small model, which is then left to P alone.
    """
    return max(size // 4, min(size, 10))


@dataclass(frozen=True, eq=False)
class Solved:
    """The reduced solutions ``x = U a`` at a chunk of points, which are the first axis."""

    theta: Array
    gamma: Array
    weights: Array
    coefficients: Array  # a: (points, size)
    finer: Array  # the solution x' on all vectors, spare ones included
    step: Array  # the coefficients of x' − x
    sketched_step: Array  # Zᴴ (x' − x)
    gain: Array  # ‖P A (x' − x)‖ / ‖x' − x‖: by how much P alone would misjudge that known error
    remainder: Array  # Zᴴ P (b − A x'): a sketch of the error of x'
    left: Array  # the same, were P to see all of it
    round_off: Array
    error: Array  # ‖(x' − x) + P (b − A x')‖ and round-off; infinite if the system is singular
    norm: Array  # ‖u_r‖_X, boundary values included
    outputs: Array  # those of u_r: (points, outputs)
    corrections: Array  # cᵀ P (b − A x), for each output
    refinements: Array  # how the corrected outputs change from x to x'
    sensitivities: Array  # how much they change for a unit of error, in the spare vectors' mean
    slopes: Array  # the most that the outputs change for a unit of the basis's span
    cancelled: Array | float  # the round-off of the sums in quadratic outputs

    @property
    def relative_error(self) -> Array:
        return relative(self.error, self.norm)


class _Measures(NamedTuple):
    """What the probes and the outputs' terms see through P."""

    step: Array  # the coefficients of x' − x
    of_basis: Array  # testsᴴ P A U: (points, basis, measures)
    of_residual: Array  # testsᴴ P (b − A x')
    of_step: Array  # testsᴴ P A (x' − x)


class Galerkin(NamedTuple):
    """The terms of ``Uᴴ (b − A U a) = 0``."""

    operator: Array  # (Uᴴ A_k U)ᵀ: (terms, basis, basis)
    rhs: Array  # Uᴴ b_j: (terms, basis)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedSystem:
    """``Uᴴ R P(ξ) (b − A U a) = 0`` or Galerkin's equations, for U orthonormal in the product R.

    The *tests* are the probes Z, then the terms c of the outputs, and then, unless the projection
    is Galerkin's, ``R U``. The answer leaves out the last ``spare`` vectors of U, which serve the
    estimate. So truncation is a slice.
    """

    theta: Coefficients
    phi: Coefficients
    gamma: Coefficients
    outputs: Mapping[str, Coefficients]
    weights: Weights
    operator: Array  # testsᴴ P_i A_k U: (factors, terms, basis, tests)
    rhs: Array  # testsᴴ P_i b_j: (factors, terms, tests)
    functionals: Array  # cᵀ U: (basis, output terms)
    constants: Array  # (output terms,)
    coupling: Array  # Uᴴ R G: (basis, lift terms)
    gram: Array  # Gᴴ R G
    #: For each term of the equations, the size of what was summed into its diagonal: (terms, basis)
    #: for Galerkin's, else (factors · terms, basis). Round-off is in proportion to it.
    magnitudes: Array
    #: For each output, what interpolated coefficients add to its error, as a share of ``‖u‖_X``.
    interpolation: Array
    galerkin: Galerkin | None = None
    quadratics: Mapping[str, ReducedQuadratic] = field(default_factory=dict)
    spare: int = 0
    #: Zᴴ U, (basis, probes). A system without it never has spare vectors.
    sketched: Array | None = None

    @property
    def vectors(self) -> int:
        """The size of U, spare vectors included."""
        return self.operator.shape[2]

    @property
    def size(self) -> int:
        return self.vectors - self.spare

    @property
    def probes(self) -> int:
        return self._measures - len(self.constants)

    @property
    def _measures(self) -> int:
        """The tests that are no equations."""
        return self.operator.shape[3] - (self.vectors if self.galerkin is None else 0)

    def truncated(self, size: int, spare: int | None = None) -> Self:
        """The system that answers with the first ``size`` vectors."""
        spare = spare_for(size) if spare is None else spare
        kept = size if self.sketched is None else min(size + spare, self.vectors)
        tests = self._measures + (kept if self.galerkin is None else 0)
        galerkin = self.galerkin and Galerkin(
            self.galerkin.operator[:, :kept, :kept].copy(), self.galerkin.rhs[:, :kept].copy()
        )
        return replace(
            self,
            operator=self.operator[:, :, :kept, :tests].copy(),
            rhs=self.rhs[:, :, :tests].copy(),
            functionals=self.functionals[:kept],
            coupling=self.coupling[:kept],
            magnitudes=self.magnitudes[:, :kept],
            galerkin=galerkin,
            quadratics={n: q.truncated(self.vectors, kept) for n, q in self.quadratics.items()},
            spare=kept - size,
            sketched=None if self.sketched is None else self.sketched[:kept],
        )

    @cached_property
    def functions(self) -> Coefficients:
        """All the coefficient functions. A single query's time goes mostly into NumPy's calls."""
        return sum(self.outputs.values(), self.theta + self.phi + self.gamma)

    @cached_property
    def _owners(self) -> Array:
        """``(output terms, outputs)``: 1 where the term belongs to the output."""
        counts = [len(coefficients) for coefficients in self.outputs.values()]
        return np.repeat(np.eye(len(counts)), counts, axis=0)

    @cached_property
    def corrected(self) -> Array:
        """For each output term, whether P corrects it.

        It cannot correct a quadratic part, and the linear one may have to cancel against that.
        """
        return self._owners @ [name not in self.quadratics for name in self.outputs]

    @cached_property
    def _flat(self) -> tuple[Array, Array, Array, Array]:
        """The terms of the equations' matrix and load, and of the measures', one term to a row.

        The matrix has room for two more columns, so that the loads join it without a copy.
        """
        first, terms = self._measures, self.operator.shape[0] * self.operator.shape[1]
        matrix, load = self.galerkin or (self.operator[..., first:], self.rhs[..., first:])
        matrix = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 2), (0, 0)])
        loads = self.rhs.shape[0] * self.rhs.shape[1]
        return (
            matrix.reshape(len(self.magnitudes), (self.vectors + 2) * self.vectors),
            load.reshape(loads if self.galerkin is None else len(load), self.vectors),
            self.operator[..., :first].reshape(terms, self.vectors * first),
            self.rhs[..., :first].reshape(loads, first),
        )

    @cached_property
    def load_sizes(self) -> Array:
        return np.sqrt(squares(self._flat[3][:, : self.probes]))

    @cached_property
    def _by_cholesky(self) -> bool:
        return self.galerkin is not None and suits_cholesky(self.galerkin.operator)

    @property
    def libraries(self) -> ThreadpoolController:
        """Every BLAS that ``solve`` will call."""
        self._by_cholesky  # noqa: B018 (it loads SciPy's)
        return known_libraries()

    @cached_property
    def signs(self) -> Array:
        """±1 with no pattern that a basis could share, and with no random numbers to store."""
        return np.sign(np.sin(np.arange(1.0, self.vectors + 1) ** 2))

    def solve(self, values: Array) -> Iterator[Solved]:
        """The solutions at these points, a chunk at a time. There is always one chunk."""
        chunk = min(max(_CHUNK_BYTES // (8 * self.vectors**2 + 1), 48), 256)
        # The chunks share the room for their matrices: fresh pages can cost as much as the solves.
        room: _Room = {}
        for start in range(0, max(len(values), 1), chunk):
            with np.errstate(all="ignore"):
                solved = self._solve(values[start : start + chunk], room)
            yield solved

    def _solve(self, values: Array, room: _Room) -> Solved:
        theta, phi, gamma, shares = self._coefficients(values)
        weights = self.weights(values, theta)
        mix = pairs(weights, theta)
        phi, load_mix, measured = self._load(weights, phi)
        tested = (mix, load_mix) if self.galerkin is None else (theta, phi)
        nested, round_off = self._project(*tested, room)
        measures = self._measure(mix, measured, nested, room)
        return Solved(
            theta=theta,
            gamma=gamma,
            weights=weights,
            coefficients=nested.coarse,
            finer=nested.fine,
            step=measures.step,
            norm=self.norms(gamma, nested.coarse),
            **self._errors(nested.fine, measures, round_off),
            **self._outputs(values, gamma, shares, nested, measures),
        )

    def _coefficients(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """θ, φ, γ and the coefficients of the outputs' terms."""
        table, terms = self.functions(values), len(self.theta)
        lifts, ends = terms + len(self.phi), terms + len(self.phi) + len(self.gamma)
        return table[:, :terms], table[:, terms:lifts], table[:, lifts:ends], table[:, ends:]

    def _load(self, weights: Array, phi: Array) -> tuple[Array, Array, Array]:
        """φ, its products with the weights, and the measures of ``P b``."""
        mix = pairs(weights, phi)
        measured = mix @ self._flat[3]
        if phi.shape[1] <= 1:
            return phi, mix, measured
        # Where the load's terms cancel, the solution is zero, and not their round-off.
        least = (CANCELLED * (abs(mix) @ self.load_sizes)) ** 2
        is_loaded = (squares(measured[:, : self.probes]) > least)[:, None]
        return phi * is_loaded, mix * is_loaded, measured * is_loaded

    def _measure(self, mix: Array, of_load: Array, nested: Nested, room: _Room) -> _Measures:
        of_basis = _product(room, "measures", mix, self._flat[2]).reshape(
            len(mix), self.vectors, self._measures
        )
        step = nested.fine.copy()
        step[:, : self.size] -= nested.coarse
        both = np.stack([nested.fine, step], axis=1) @ of_basis
        return _Measures(step, of_basis, of_load - both[:, 0], both[:, 1])

    def _errors(self, finer: Array, measures: _Measures, round_off: Array) -> dict[str, Array]:
        """``Solved``'s fields on the error."""
        step, remainder = measures.step, measures.of_residual[:, : self.probes]
        sketched = 0 * remainder if self.sketched is None else step @ self.sketched
        known, seen = squares(sketched), squares(measures.of_step[:, : self.probes])
        gain = np.where(known > round_off**2, np.sqrt(seen / known), 1)
        # A P that sees only a share of the known error sees no more of the remainder.
        left = remainder / np.minimum(np.maximum(gain, LEAST_GAIN), 1)[:, None]
        error = np.fmin(estimate(step, sketched, left, round_off), np.inf)  # NaN becomes infinite
        is_regular = round_off <= SINGULAR * np.sqrt(squares(finer))
        return {
            "sketched_step": sketched,
            "gain": gain,
            "remainder": remainder,
            "left": left,
            "round_off": round_off,
            "error": np.where(is_regular, error, np.inf),
        }

    def _outputs(
        self, values: Array, gamma: Array, shares: Array, nested: Nested, measures: _Measures
    ) -> dict[str, Any]:
        """``Solved``'s fields on the outputs."""
        step, size, probes = measures.step, self.size, self.probes
        outputs = shares * (nested.coarse @ self.functionals[:size] + self.constants) @ self._owners
        slopes = self._by_output(shares, self.functionals.T)
        mended = shares * self.corrected if self.quadratics else shares
        gradients = slopes - self._by_output(mended, measures.of_basis[..., probes:].mT)
        refinements, cancelled = times(gradients, step), 0.0
        for name, quadratic in self.quadratics.items():
            value, change, gradient, lost = quadratic.at(values, gamma, nested.fine - step, step)
            only = np.array([name == other for other in self.outputs])
            outputs = outputs + only * value[:, None]
            refinements = refinements + only * change[:, None]
            cancelled = cancelled + only * lost[:, None]
            gradient = only[:, None] * gradient[:, None]
            gradients, slopes = gradients + gradient, slopes + gradient
        # A unit of a spare vector moves the others too, by as much as it does in this step.
        reach = np.fmin(squares(step[:, size:]) / squares(step), 1) / max(self.spare, 1)
        residuals = (measures.of_residual + measures.of_step)[:, probes:]
        return {
            "outputs": outputs,
            "corrections": mended * residuals @ self._owners,
            "refinements": refinements,
            "sensitivities": np.sqrt(squares(nested.changes(gradients)) * reach[:, None]),
            "slopes": np.sqrt(squares(slopes)),
            "cancelled": cancelled,
        }

    def _project(self, matrix_mix: Array, load_mix: Array, room: _Room) -> tuple[Nested, Array]:
        """The solutions, and their round-off.

        Entry (i, j) of the matrix is in doubt by about ``eps √(N_i N_j)``, with N the magnitudes.
        One more load, of that shape, tells what the inverse makes of it.
        """
        matrix, load = self._flat[:2]
        loads = load_mix @ load
        columns = _product(room, "equations", matrix_mix, matrix, loads)
        columns = columns.reshape(len(loads), self.vectors + 2, self.vectors)
        doubts = np.sqrt(abs(matrix_mix) @ self.magnitudes)
        columns[:, -2], columns[:, -1] = loads, doubts * self.signs
        nested = solve_nested(columns, self.size, by_cholesky=self._by_cholesky)
        return nested, ROUND_OFF * np.sqrt(squares(nested.other) * squares(doubts * nested.fine))

    def _by_output(self, shares: Array, rows: Array) -> Array:
        """Sum the rows of the outputs' terms to ``(points, outputs, basis)``."""
        if shares.shape[1] == len(self.outputs):
            return np.multiply(shares[..., None], rows, order="C")
        return (self._owners.T * shares[:, None]) @ rows

    def norms(self, gamma: Array, coefficients: Array) -> Array:
        """``‖U a + G γ‖_X``, for coefficients of as many vectors as there are given."""
        total = squares(coefficients)
        if gamma.size:
            mixed = 2 * coefficients.conj() @ self.coupling[: coefficients.shape[1]]
            mixed = mixed + gamma.conj() @ self.gram
            total = np.maximum(total + (mixed * gamma).sum(axis=1).real, 0)
        return np.sqrt(total)


def _product(room: _Room, name: str, mix: Array, terms: Array, *others: Array) -> Array:
    """``mix @ terms``, in the memory that the last chunk used, of a type that holds ``others``."""
    key = name, np.result_type(mix, terms, *others)
    if key not in room:
        room[key] = np.empty((len(mix), terms.shape[1]), key[1])
    return np.matmul(mix, terms, out=room[key][: len(mix)])


def estimate(step: Array, sketched: Array, remainder: Array, round_off: Array) -> Array:
    """``‖step + remainder‖``, with round-off. Only the angle between them is left to the sketch."""
    known, rest = squares(step), squares(remainder)
    stretch = np.sqrt(known / np.maximum(squares(sketched), 1e-300))
    cross = 2 * stretch * np.vecdot(sketched, remainder).real
    return np.sqrt(np.maximum(known + rest + cross, 0) + (WITH_FULL_SOLVE * round_off) ** 2)
