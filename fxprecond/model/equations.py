"""The reduced equations: the one code path of the greedy's sweeps and the user's queries."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.weights import Weights, pairs, solve_each

#: Points are taken in chunks whose reduced matrices fill about this many bytes.
_CHUNK_BYTES = 6_000_000


@dataclass(frozen=True, eq=False)
class Solved:
    """The reduced solutions ``x = U a`` at a chunk of points, which are the first axis."""

    theta: Array
    weights: Array
    coefficients: Array  # a
    sketch: Array  # Zᴴ P (b − A x): a sketch of the error
    error: Array  # its norm, which is infinite where the system is singular
    norm: Array  # ‖u_r‖_X, boundary values included
    outputs: Array  # those of u_r: (points, outputs)
    corrections: Array  # cᵀ P (b − A x), for each output

    @property
    def relative_error(self) -> Array:
        return relative(self.error, self.norm)


def relative(error: Array, norm: Array) -> Array:
    """``error / norm``, where no error is 0 even if the solution vanishes."""
    return np.divide(error, norm, out=np.where(error == 0, 0.0, np.inf), where=norm > 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedSystem:
    """``Uᴴ R P(ξ) (b(ξ) − A(ξ) U a) = 0``, for a basis U that is orthonormal in the product R.

    The *tests* are the probes Z, then the terms c of the outputs, then ``R U``. So ``operator``
    and ``rhs`` hold the equations, the estimate and the corrections, and truncation is a slice.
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

    @property
    def size(self) -> int:
        return self.operator.shape[2]

    @property
    def probes(self) -> int:
        return self.operator.shape[3] - self.size - len(self.constants)

    def truncated(self, size: int) -> Self:
        """The system on the first ``size`` basis vectors."""
        tests = self.operator.shape[3] - self.size + size
        return replace(
            self,
            operator=self.operator[:, :, :size, :tests].copy(),
            rhs=self.rhs[:, :, :tests].copy(),
            functionals=self.functionals[:size],
            coupling=self.coupling[:size],
        )

    @cached_property
    def _functions(self) -> Coefficients:
        """All the coefficient functions. A single query's time goes mostly into NumPy's calls."""
        return sum(self.outputs.values(), self.theta + self.phi + self.gamma)

    @cached_property
    def _owners(self) -> Array:
        """``(output terms, outputs)``: 1 where the term belongs to the output."""
        counts = [len(coefficients) for coefficients in self.outputs.values()]
        return np.repeat(np.eye(len(counts)), counts, axis=0)

    def solve(self, values: Array) -> Iterator[Solved]:
        """The solutions at these points, a chunk at a time. There is always one chunk."""
        chunk = min(max(_CHUNK_BYTES // max(self.operator[0, 0].nbytes, 1), 48), 256)
        for start in range(0, max(len(values), 1), chunk):
            with np.errstate(all="ignore"):
                solved = self._solve(values[start : start + chunk])
            yield solved

    def _solve(self, values: Array) -> Solved:
        factors, terms, size, tests = self.operator.shape
        table = self._functions(values)
        lifts, ends = terms + len(self.phi), terms + len(self.phi) + len(self.gamma)
        theta, phi, shares = table[:, :terms], table[:, terms:lifts], table[:, ends:]
        weights = self.weights(values, theta)
        loads = pairs(weights, phi) @ self.rhs.reshape(-1, tests)
        matrices = pairs(weights, theta) @ self.operator.reshape(factors * terms, size * tests)
        matrices = matrices.reshape(len(values), size, tests).transpose(0, 2, 1)
        first, probes = tests - size, self.probes
        coefficients = solve_each(matrices[:, first:], loads[:, first:])
        residuals = loads[:, :first] - (matrices[:, :first] @ coefficients[..., None])[..., 0]
        sketch = residuals[:, :probes]
        return Solved(
            theta=theta,
            weights=weights,
            coefficients=coefficients,
            sketch=sketch,
            # fmin turns NaN into infinity.
            error=np.fmin(np.sqrt(np.vecdot(sketch, sketch).real), np.inf),
            norm=self._norm(table[:, lifts:ends], coefficients),
            outputs=(shares * (coefficients @ self.functionals + self.constants)) @ self._owners,
            corrections=(shares * residuals[:, probes:]) @ self._owners,
        )

    def _norm(self, gamma: Array, coefficients: Array) -> Array:
        squares = np.vecdot(coefficients, coefficients).real
        if gamma.size:
            mixed = 2 * coefficients.conj() @ self.coupling + gamma.conj() @ self.gram
            squares = np.maximum(squares + (mixed * gamma).sum(axis=1).real, 0)
        return np.sqrt(squares)
