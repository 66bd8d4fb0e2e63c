"""Forms and boundary data, compiled once in a way that can yield each of their terms.

A private Constant holds a weight for each term. One compilation then serves for every term, for
the snapshots that interpolation needs, and for direct assembly at any point.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.forms.arguments import Blocks
from fxprecond.forms.interpolation.quadrature import integral_groups
from fxprecond.forms.interpolation.sampling import Region, quadrature_region
from fxprecond.forms.motion.still import Still
from fxprecond.forms.splitting.splitter import MAX_TERMS, Key, Splitter, Terms, too_many_terms
from fxprecond.forms.symbolic import Expr, expanded, summed
from fxprecond.forms.unknowns.dofs import Dofs


@dataclass(frozen=True, eq=False)
class Family:
    """A matrix or vector ``Σ_k weights[k] · term_k``.

    Attributes:
        regions: For each term in order, the points at which its non-affine factors count.
        evaluate: The entries for these weights, with the factors at the symbols' values.
        embed: Makes entries into the owned rows of a matrix or vector on all dofs.
    """

    regions: Mapping[Key, list[Region]]
    evaluate: Callable[[Array], Array]
    embed: Callable[[Array], Any]


class _Selector:
    """The weights of some terms."""

    def __init__(self, domain: ufl.Mesh, terms: Iterable[Terms]) -> None:
        keys = dict.fromkeys(key for some in terms for key in some)
        self.keys = {key: index for index, key in enumerate(keys)}
        self.weights = fem.Constant(domain, np.zeros(len(keys), blocks.SCALAR))

    def weighted(self, terms: Terms) -> Expr:
        summands = [
            math.prod(key.factors, start=self.weights[self.keys[key]]) * field
            for key, field in terms.items()
        ]
        return summed(summands)

    def evaluate(self, entries: Callable[[], Array], weights: Array) -> Array:
        self.weights.value = weights
        return entries()


class Compiler:
    """Makes families of forms. Collective. Their matrices last until ``cleanup`` closes."""

    def __init__(
        self, dofs: Dofs, splitter: Splitter, options: Mapping[str, Any], cleanup: ExitStack
    ) -> None:
        self.dofs = dofs
        self.splitter = splitter
        self.motion = Still()
        self._options = options
        self._cleanup = cleanup

    @property
    def options(self) -> dict[str, Any]:
        """Keywords for ``fem.form`` and ``fem.Expression``, copied because they change them."""
        compiler = dict(self._options["form_compiler_options"] or {})
        return {**self._options, "form_compiler_options": compiler, "dtype": blocks.SCALAR}

    def families(self, found: Blocks, name: str) -> list[Family]:
        made = (
            self._family(place, group, name)
            for place, form in found.items()
            for group in integral_groups(self.motion.form(form))
        )
        return [family for family in made if family is not None]

    def split(self, expr: Expr, name: str = "An expression") -> list[Terms]:
        """The terms of each component."""
        with collective(self.dofs.comm):
            lowered = expanded(expr, name)
            return [self.splitter(lowered, component) for component in np.ndindex(expr.ufl_shape)]

    def expression(self, expr: Expr, points: Array, **tables: float) -> fem.Expression:
        options = self.options
        options["form_compiler_options"] |= tables
        with collective(self.dofs.comm):
            return fem.Expression(expr, points, self.dofs.comm, **options)

    def pointwise(
        self,
        split: list[Terms],
        regions: list[Region],
        entries: Callable[..., Array],
        embed: Callable[[Array], Any] = np.asarray,
        **tables: float,
    ) -> list[Family]:
        """The family, if any, of a vector. ``entries`` gets it compiled for each region."""
        selector = _Selector(ufl.domain.as_domain(regions[0].domain), split)
        if not selector.keys:
            return []
        vector = ufl.as_vector([selector.weighted(terms) for terms in split])
        compiled = [self.expression(vector, region.points, **tables) for region in regions]
        evaluate = partial(selector.evaluate, lambda: entries(*compiled))
        return [Family(dict.fromkeys(selector.keys, regions), evaluate, embed)]

    def multiples(self, vectors: Iterable[tuple[Expr, Array]]) -> list[Family]:
        """The families of vectors on the owned dofs, each with a scalar of Constants."""

        def family(terms: Terms, vector: Array) -> Family:
            numbers = np.array([complex(number) for number in terms.values()])
            numbers = numbers if blocks.IS_COMPLEX else numbers.real
            regions: dict[Key, list[Region]] = {key: [] for key in terms}
            return Family(regions, lambda weights: (weights @ numbers) * vector, np.asarray)

        return [family(terms, vector) for x, vector in vectors for terms in self.split(x) if terms]

    def matrix(self, found: Blocks) -> scipy.sparse.csr_array:
        """The owned rows of a bilinear form, at the present values of all its Constants."""
        total = scipy.sparse.csr_array((self.dofs.owned, self.dofs.size), dtype=blocks.SCALAR)
        for place, form in found.items():
            with ExitStack() as cleanup:
                assemble, embed = self._assembler(place, form, cleanup)
                total = total + embed(assemble())
        return total

    def _family(
        self, place: tuple[int, ...], integrals: Sequence[ufl.Integral], name: str
    ) -> Family | None:
        with collective(self.dofs.comm):
            split = [(each, self.splitter(each.integrand())) for each in integrals]
            selector = _Selector(integrals[0].ufl_domain(), (terms for _, terms in split))
            if len(selector.keys) > MAX_TERMS:
                raise too_many_terms(name)
        if not selector.keys:
            return None
        weighted = [each.reconstruct(selector.weighted(terms)) for each, terms in split if terms]
        assemble, embed = self._assembler(place, ufl.Form(weighted), self._cleanup)
        regions: dict[Key, list[Region]] = {key: [] for key in selector.keys}
        for integral, terms in split:
            if mixed := [key for key in terms if key.factors]:
                region = quadrature_region(integral)
                for key in mixed:
                    regions[key].append(region)

        return Family(regions, partial(selector.evaluate, assemble), embed)

    def _assembler(
        self, place: Sequence[int], given: ufl.Form, cleanup: ExitStack
    ) -> tuple[Callable[[], Array], Callable[[Array], Any]]:
        """Functions that give the entries of this form, and that embed them."""
        comm = self.dofs.comm
        with collective(comm):
            form = fem.form(given, **self.options)
        if not place:
            return lambda: blocks.total(comm, _scalar(form)), np.asarray
        if len(place) == 1:
            return lambda: _vector(form), lambda owned: self.dofs.vector(place[0], owned)
        matrix: PETSc.Mat = dolfinx.fem.petsc.create_matrix(form)
        cleanup.callback(matrix.destroy)

        def assemble() -> Array:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form)  # type: ignore[arg-type]
            matrix.assemble()
            return matrix.getValuesCSR()[2]

        def embed(entries: Array) -> scipy.sparse.csr_array:
            rows = blocks.owned_rows(matrix)
            rows.data = entries
            return self.dofs.matrix(place[0], place[1], rows)

        return assemble, embed


def _scalar(form: fem.Form) -> Array:
    return np.array([fem.assemble_scalar(form)], blocks.SCALAR)


def _vector(form: fem.Form) -> Array:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()
