"""A definite matrix with its few lowest modes set aside, so that polynomials can handle the rest.

Let S have a unit diagonal. For any V with ``Vᴴ S V = I``, put ``Y = S V``, and let Q be an
orthonormal basis of V. Then ``S − Y Yᴴ`` vanishes on V, and the deflated matrix

    S' = S − Y Yᴴ + Q Qᴴ

is the identity there. So ``B = (I − Q Qᴴ) √S' + Y Qᴴ`` has ``B Bᴴ = S`` exactly. If V is near the
lowest eigenvectors of S, such as the constants of a body with no fixed boundary, S' lacks them.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.algebra.square_roots import polynomial_degree, polynomial_root
from fxprecond.base.arrays import Array

#: A load with entries near 1 holds about 1 of every eigenvector. A residual of this length has
#: therefore met them all, but for a chance of about this size.
_RESIDUAL = 1e-4
#: An eigenvalue under this is round-off.
_SINGULAR = 1e-14


class NotDefiniteError(Exception):
    """The matrix has a negative eigenvalue, or none that round-off can tell from zero."""


@dataclass(frozen=True, eq=False)
class RitzValues:
    """What conjugate gradients found out about S'."""

    eigenvalues: Array  # the Ritz values, in rising order
    solution: Array  # S'⁻¹ load, in which the lowest modes prevail

    @property
    def interval(self) -> tuple[float, float]:
        """Holds the spectrum. It is rounded outwards, so that all partitions agree on it."""
        low, high = 8 * np.log2(self.eigenvalues[[0, -1]] * [0.95, 1.02])
        return 2 ** (math.floor(low) / 8), 2 ** (math.ceil(high) / 8)

    @property
    def degree(self) -> int:
        return polynomial_degree(*self.interval)


class Deflated:
    """The matrix S'. Every method is collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._comm = matrix.comm.tompi4py()
        self._modes = self._images = blocks.zeros(matrix.local_size[0], 0)  # Q and Y

    @property
    def modes(self) -> int:
        return self._modes.shape[1]

    def _apply(self, block: Array) -> Array:
        image = blocks.multiply(self._matrix, block)
        for sign, vectors in ((1, self._modes), (-1, self._images)) if self.modes else ():
            image += ((sign * blocks.inner(self._comm, vectors, block)).T @ vectors.T).T
        return image

    def set_aside(self, vector: Array) -> None:
        """Add a column to V."""
        modes = np.hstack([self._modes, orthonormal_extension(self._comm, self._modes, vector)[0]])
        images = blocks.multiply(self._matrix, modes)
        energies, turn = self._comm.bcast(np.linalg.eigh(blocks.inner(self._comm, modes, images)))
        if energies[0] < _SINGULAR:
            raise NotDefiniteError("it is singular")
        # The symmetric root, because eigenvectors of a multiple eigenvalue are arbitrary.
        self._modes, self._images = modes, images @ (turn / np.sqrt(energies) @ turn.conj().T)

    def survey(self, load: Array, most_steps: int) -> RitzValues | None:
        """Conjugate gradients from a random column, or None if they need more steps."""
        solution, rest = blocks.zeros(*load.shape), load.astype(blocks.SCALAR)
        direction, squares = rest.copy(), [self._dot(rest, rest)]
        lengths: list[float] = []
        while squares[-1] > _RESIDUAL**2:
            if len(lengths) == most_steps:
                return None
            image = self._apply(direction)
            curvature = self._dot(direction, image)
            if curvature <= 0:
                raise NotDefiniteError("it is singular or has negative eigenvalues")
            lengths.append(squares[-1] / curvature)
            solution += lengths[-1] * direction
            rest -= lengths[-1] * image
            squares.append(self._dot(rest, rest))
            direction *= squares[-1] / squares[-2]
            direction += rest
        eigenvalues = _ritz_values(np.array(lengths), np.array(squares))
        if eigenvalues[0] < _SINGULAR:
            raise NotDefiniteError("it is singular")
        return RitzValues(eigenvalues, solution)

    def _dot(self, left: Array, right: Array) -> float:
        return float(blocks.total(self._comm, np.asarray(np.vdot(left, right).real)))

    def root(self, white: Array, low: float, high: float) -> Array:
        """``B white``, by a Chebyshev series on an interval that holds the spectrum of S'."""
        first, *others = polynomial_root(low, high)
        middle, radius = (high + low) / 2, (high - low) / 2
        current = np.asfortranarray(white, np.result_type(white, blocks.SCALAR))
        earlier, total = None, first * current
        for coefficient in others:
            image = self._apply(current)
            image -= middle * current
            image *= (1 if earlier is None else 2) / radius
            if earlier is not None:
                image -= earlier
            earlier, current = current, image
            total += coefficient * current
        total -= self._modes @ blocks.inner(self._comm, self._modes, total)
        return total + self._images @ blocks.inner(self._comm, self._modes, white)


def _ritz_values(lengths: Array, squares: Array) -> Array:
    """The eigenvalues of Lanczos's matrix, from the step lengths and squared residuals."""
    ratios = squares[1:-1] / squares[:-2]
    diagonal = 1 / lengths + np.append(0, ratios / lengths[:-1])
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
