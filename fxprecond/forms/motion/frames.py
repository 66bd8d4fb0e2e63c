"""The deformation gradient ``F = I + ∇d`` and its relatives, in a form that splits well."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from fxprecond.base.arrays import Array
from fxprecond.forms.motion.dependence import SAMPLES, independent, tidy
from fxprecond.forms.symbolic import Expr, entries


def scaled(found: Array, factor: Expr) -> Array:
    """UFL would take the whole array for a tensor."""
    return np.asarray(np.frompyfunc(lambda entry: entry * factor, 1, 1)(found), object)


def whole(expr: Expr) -> Expr:
    """A real scalar that the splitter takes as one factor, for it does not open a minimum.

    Expanded, the metric would have a term for each product of up to four amplitudes.
    """
    return ufl.min_value(ufl.real(expr), 1e300) if _varies(expr) else expr


def _varies(expr: Expr) -> bool:
    kinds = (ufl.classes.Coefficient, ufl.classes.GeometricQuantity)
    return bool(extract_type(ufl.as_ufl(expr), kinds))


@dataclass(frozen=True, eq=False)
class Map:
    """A matrix ``M = Σ scalar · matrix``. The scalars stay outside, and so become coefficients."""

    terms: Sequence[tuple[Expr, Array]]

    def along(self, found: Array, axis: int) -> Array:
        """``Σ_i found[..., i, ...] M[i, j]``, with j in the place of i."""
        last = np.moveaxis(found, axis, -1)
        parts = [scaled(last @ matrix.astype(object), scalar) for scalar, matrix in self.terms]
        return np.moveaxis(sum(parts[1:], parts[0]), -1, axis)

    def transposed(self) -> "Map":
        return Map([(scalar, matrix.T) for scalar, matrix in self.terms])


@dataclass(frozen=True, eq=False)
class Frame:
    """How the motion maps directions, on the whole mesh or on a piece of it."""

    volume: Expr  # J = det F
    tangent: Map  # Fᵀ
    cofactor: Map  # J F⁻¹, for normals
    covariant: Map  # F⁻¹, for gradients
    contravariant: Map  # Fᵀ / J
    is_constant: bool  # in each cell

    def stretch(self, normal: Expr) -> Expr:
        """The moved area of a facet over its area before (Nanson's formula)."""
        return ufl.sqrt(sum(x * x for x in self.cofactor.along(entries(normal), 0)))


def varying_frame(gradient: Array, is_constant: bool) -> Frame:
    """The frame for an array of UFL expressions ``∇d``, whose entries are to be interpolated."""
    F = gradient + np.eye(len(gradient), dtype=int)
    adjugate, J = _adjugate(F), ufl.as_ufl(_determinant(F))

    def over_volume(matrix: Array) -> Map:
        def ratio(entry: Expr) -> Expr:
            if ufl.as_ufl(entry) == J:
                return 1
            return whole(entry / J) if _varies(J) else entry / J

        return Map([(1, np.frompyfunc(ratio, 1, 1)(matrix))])

    maps = Map([(1, F.T)]), Map([(1, adjugate)]), over_volume(adjugate), over_volume(F.T)
    return Frame(whole(J), *maps, is_constant)


class AffinePiece:
    """Cells on which ``∇d = Σ_k θ_k gradients[k]`` is the same.

    Args:
        amplitudes: The θ_k in UFL.
        table: Their values at sample points, ``(points, modes)``.
    """

    def __init__(self, gradients: Array, amplitudes: Sequence[Expr], table: Array) -> None:
        dim = gradients.shape[-1]
        F = np.eye(dim, dtype=int).astype(object)
        for amplitude, gradient in zip(amplitudes, gradients, strict=True):
            F = F + scaled(gradient.astype(object), amplitude)
        samples = np.eye(dim)[:, :, None] + np.einsum("kij,pk->ijp", gradients, table)
        self._adjugates = _adjugate(samples)  # (dim, dim, points)
        self._volumes = _determinant(samples)
        self._adjugate, J = _adjugate(F), ufl.as_ufl(_determinant(F))
        tangent = _short(F, samples).transposed()
        cofactor = _short(self._adjugate, self._adjugates)
        covariant, contravariant = (
            Map([(scalar / J, matrix) for scalar, matrix in each.terms])
            for each in (cofactor, tangent)
        )
        self.frame = Frame(J, tangent, cofactor, covariant, contravariant, True)

    @property
    def terms(self) -> set[frozenset[Expr]]:
        """The pairs of coefficients that a product of two gradients has."""
        scalars = [scalar for scalar, _ in self.frame.covariant.terms]
        return set(map(frozenset, itertools.product(scalars, repeat=2)))

    @property
    def products(self) -> Array:
        """The entries of ``J F⁻¹ ⊗ F⁻¹`` at sample points in the ranges, as rows."""
        rows = self._adjugates[..., :SAMPLES].reshape(-1, SAMPLES)
        return (rows[:, None] * rows / self._volumes[:SAMPLES]).reshape(-1, SAMPLES)

    @property
    def metric(self) -> Array:
        """Facets with normals N and the same ``Nᵀ metric N`` are stretched alike."""
        sizes = np.linalg.norm(self._adjugates, axis=(0, 1))
        unit = self._adjugates / np.where(sizes > 0, sizes, 1)
        return np.einsum("ijp,kjp->ik", unit, unit) / len(sizes)

    def stretch(self, normal: Array) -> Expr:
        """``Frame.stretch`` for a normal in numbers; with no root if the facet does not turn."""
        normal = normal / abs(normal).max()
        normal = tidy(normal, abs(normal) > 1e-11)
        image, length = normal.astype(object) @ self._adjugate, np.linalg.norm(normal)
        samples = np.einsum("i,ijp->pj", normal, self._adjugates)
        samples[:, abs(samples).max(axis=0) < 1e-11 * abs(samples).max()] = 0
        chosen, weights = independent(samples)
        if len(chosen) > 1:
            return ufl.real(ufl.sqrt(sum(ufl.as_ufl(x) ** 2 for x in image))) / float(length)
        # The first samples are in the ranges, where no facet collapses: the sign is fixed.
        sign = np.sign(samples[0, chosen[0]])
        return image[chosen[0]] * float(sign * np.linalg.norm(weights) / length)


def _short(matrix: Array, samples: Array) -> Map:
    """A matrix of the parameters' functions, with a term for each independent one among them."""
    dim = len(matrix)
    places = sorted(np.ndindex(dim, dim), key=lambda at: (np.ptp(samples[at]) > 0, at[0] != at[1]))
    table = np.array([samples[at] for at in places]).T
    table[:, abs(table).max(axis=0) < 1e-13 * abs(table).max()] = 0
    chosen, weights = independent(table)
    numbers = np.zeros((len(chosen), dim, dim))
    numbers[:, *np.transpose(places)] = weights
    return Map([(matrix[places[at]], each) for at, each in zip(chosen, numbers, strict=True)])


def _determinant(matrix: Array) -> Any:
    """Of the first two axes. The entries may be expressions."""
    if len(matrix) == 0:
        return 1
    return sum(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix)))


def _cofactor(matrix: Array, row: int, column: int) -> Any:
    return (-1) ** (row + column) * _determinant(np.delete(np.delete(matrix, row, 0), column, 1))


def _adjugate(matrix: Array) -> Array:
    adjugate = np.empty_like(matrix)
    for row, column in itertools.product(range(len(matrix)), repeat=2):
        adjugate[column, row] = _cofactor(matrix, row, column)
    return adjugate
