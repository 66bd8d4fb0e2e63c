"""The pencil on a basis V: Rayleigh-Ritz, and the estimate of what it leaves.

An eigenvalue's error is its fall on the spare vectors, plus ``rᴴ P r`` for the residual r that is
left. Random probes Z with the covariance P give that as ``‖Zᴴ r‖²``.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.eigen.model.mode_outputs import ModeOutput
from fxprecond.eigen.model.ritz import nested_pairs
from fxprecond.eigen.model.window import ZERO_OVER_NOISE, Eigenpairs, Window, turns
from fxprecond.model.stacks import column_products, squares

#: The entries of the matrices of one chunk of points, which should stay in the cache.
_CHUNK = 2**18
_EPSILON = float(np.finfo(float).eps)
#: An output that the spare vectors move tends to move on the same way beyond them.
_BEYOND = 1.5


class Ritz(NamedTuple):
    """The wanted modes at some points. Arrays are ``(points, count)`` unless they say otherwise."""

    values: Array  # NaN where the pencil has too few eigenvalues
    errors: Array
    rest: Array  # the part of the error that the spare vectors leave
    noise: Array  # the part that is round-off
    modes: Array  # (points, size, count)
    sketches: Array  # (points, probes, count): of the residuals that are left
    outputs: Array  # (points, outputs, count), as are the next two
    output_errors: Array
    output_rest: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedPencil:
    """``Σ θ_k(ξ) A_k y = λ Σ φ_j(ξ) M_j y``. The terms of A come first, and then those of M.

    Attributes:
        size: How many vectors answer. The others are spare.
        accuracy: The relative error that an iterative solve may leave in an eigenvalue.
        terms: ``Vᴴ A_k V``, as ``(terms, vectors, vectors)``.
        sketched: ``Zᴴ A_k V``, as ``(terms, probes, vectors)``.
        orientation: ``(count, vectors)``: the functionals that are positive on the modes.
    """

    theta: Coefficients
    phi: Coefficients
    window: Window
    size: int
    accuracy: float
    terms: Array
    sketched: Array
    orientation: Array
    outputs: Mapping[str, ModeOutput]

    @property
    def vectors(self) -> int:
        return self.terms.shape[1]

    def in_basis(self, mix: Array) -> Self:
        """The pencil on ``V @ mix``."""
        return replace(
            self,
            terms=mix.conj().T @ self.terms @ mix,
            sketched=self.sketched @ mix,
            orientation=self.orientation @ mix,
            outputs={name: output.in_basis(mix) for name, output in self.outputs.items()},
        )

    def cut(self, size: int, spare: int) -> Self:
        kept = size + spare
        whole = self if kept == self.vectors else self.in_basis(np.eye(self.vectors, kept))
        return replace(whole, size=size)

    @cached_property
    def _transposed(self) -> Array:
        """So that a sum of them, transposed again, is in LAPACK's order."""
        return np.ascontiguousarray(self.terms.mT)

    def _sums(self, terms: Array, values: Array) -> tuple[Array, Array]:
        """Those of A's terms and of M's, at each point."""
        of_a, of_m = np.split(terms, [len(self.theta)])
        return np.tensordot(self.theta(values), of_a, 1), np.tensordot(self.phi(values), of_m, 1)

    def matrices(self, values: Array) -> tuple[Array, Array]:
        """A and M, each ``(points, vectors, vectors)``."""
        stiffness, mass = self._sums(self._transposed, values)
        return stiffness.mT, mass.mT

    def zero(self, values: Array) -> Array:
        return self.window.zero(self.theta(values), self.phi(values))

    def chunks(self, values: Array) -> list[Array]:
        return np.array_split(
            values, min(len(values) * self.vectors**2 // _CHUNK, len(values)) or 1
        )

    def pairs(self, values: Array) -> Iterator[Eigenpairs | None]:
        """All the modes that are followed, on all the vectors, with no estimate."""
        for some in self.chunks(values):
            (stiffness, mass), zeros = self.matrices(some), self.zero(some)
            solved = nested_pairs(stiffness, mass, self.vectors, self.window, zeros, self.accuracy)
            yield from (both and both[1] for both in solved)

    def solve(self, values: Array) -> Ritz:
        with np.errstate(all="ignore"):
            pieces = [self._solve(some) for some in self.chunks(values)]
        return Ritz(*map(np.concatenate, zip(*pieces, strict=True)))

    def _solve(self, values: Array) -> Ritz:
        window, size, count = self.window, self.size, self.window.count
        (stiffness, mass), zeros = self.matrices(values), self.zero(values)
        # The next mode counts too: if its error is large, it may truly be among the wanted.
        found = np.full((2, len(values), count + 1), np.nan)
        modes = np.zeros((2, len(values), self.vectors, count + 1), mass.dtype)
        solved = nested_pairs(stiffness, mass, size, window, zeros, self.accuracy)
        for point, both in enumerate(solved):
            for place, pairs in enumerate(both or ()):
                some = pairs.modes[:, pairs.first : pairs.first + count + 1]
                modes[place, point, : len(some), : some.shape[1]] = some
                found[place, point, : some.shape[1]] = pairs.values[pairs.first :][: count + 1]
        coarse, finer = found
        sketches, rest = self._left(values, stiffness, mass, finer, modes[1])
        lowest = np.sort(finer - rest, axis=1)[:, :count]  # which puts NaN last
        coarse, finer, modes = coarse[:, :count], finer[:, :count], modes[..., :count]
        noise = self._noise(zeros, coarse)
        rest = finer - lowest
        errors = abs(coarse - finer) + rest + noise
        modes = modes * turns((self.orientation.T * modes).sum(axis=2, keepdims=True))
        outputs = self._outputs(values, stiffness, mass, modes, rest + noise)
        errors = np.where(np.isnan(errors), np.inf, errors)
        return Ritz(
            coarse, errors, rest, noise, modes[0, :, :size], sketches[..., :count], *outputs
        )

    def _noise(self, zeros: Array, found: Array) -> Array:
        return zeros[:, None] / ZERO_OVER_NOISE + 16 * _EPSILON * abs(found - self.window.shift)

    def _left(
        self, values: Array, stiffness: Array, mass: Array, found: Array, modes: Array
    ) -> tuple[Array, Array]:
        """The sketches of the residuals of the finer modes, and the falls that are still to come.

        P is the inverse at one point only. It is scaled to this point, and to this eigenvalue, by
        the mode's part on the spare vectors: an error of the same kind whose energy is known.
        """
        found, size = found[:, None], self.size
        of_a, of_m = self._sums(self.sketched, values)
        stiff, heavy = of_a @ modes, of_m @ modes
        sketches = stiff - found * heavy
        tail, spare = modes[:, size:], np.s_[:, size:, size:]
        images = stiffness[spare] @ tail - found * (mass[spare] @ tail)
        energy = abs(column_products(tail, images))
        seen = squares((of_a[..., size:] @ tail - found * (of_m[..., size:] @ tail)).mT)
        # With no such part, the mode itself gives the scale.
        energy += _EPSILON * abs(found[:, 0] - self.window.shift)
        seen += _EPSILON * squares((stiff - self.window.shift * heavy).mT)
        return sketches, squares(sketches.mT) * energy / seen

    def _outputs(
        self, values: Array, stiffness: Array, mass: Array, modes: Array, rest: Array
    ) -> tuple[Array, Array, Array]:
        """The outputs, their errors, and the part of those that is not known.

        That is what an error of the energy ``rest`` does, if it is like the last of the vectors.
        """
        shape = (3, len(values), len(self.outputs), self.window.count)
        table = np.empty(shape, modes.dtype)
        last = slice(min(self.size, self.vectors * 3 // 4), None)
        diagonals = [np.diagonal(x, axis1=1, axis2=2)[:, last, None] for x in (stiffness, mass)]
        energies = abs(diagonals[0] - self.window.shift * diagonals[1])
        for place, output in enumerate(self.outputs.values()):
            (coarse, _), (finer, slopes) = (output.at(values, each) for each in modes)
            unknown = np.sqrt(rest * (abs(slopes[:, :, last]) ** 2 / energies).mean(2).sum(0))
            table[:, :, place] = coarse, _BEYOND * abs(finer - coarse) + 2 * unknown, 2 * unknown
        return table[0], table[1].real, table[2].real
