"""Forms and boundary data, compiled once in a way that can yield each of their terms.

A private Constant holds a weight for each term. One compilation then serves for every term, for
the snapshots that interpolation needs, and for direct assembly at any point.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh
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

#: With this many cells, it pays to assemble a term on its own subdomains alone.
_MANY_CELLS = 5000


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

        def evaluate(weights: Array) -> Array:
            selector.weights.value = weights
            return entries(*compiled)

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
                compiled = self._compiled(form)
                assemble, embed = self._assembler(place, compiled, cleanup)
                total = total + embed(assemble(compiled))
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
        compiled = self._compiled(ufl.Form(weighted))
        assemble, embed = self._assembler(place, compiled, self._cleanup)
        topology = integrals[0].ufl_domain().ufl_cargo().topology
        is_large = topology.index_map(topology.dim).size_global >= _MANY_CELLS
        regions: dict[Key, list[Region]] = {key: [] for key in selector.keys}
        for integral, terms in split:
            if mixed := [key for key in terms if key.factors]:
                region = quadrature_region(integral)
                for key in mixed:
                    regions[key].append(region)

        def evaluate(weights: Array) -> Array:
            selector.weights.value = weights
            used = {key for key, weight in zip(selector.keys, weights, strict=True) if weight}
            needed = [each for each, terms in split if used.intersection(terms)]
            if is_large and (fewer := _on_subdomains(weighted, needed)):
                return assemble(self._compiled(fewer))
            return assemble(compiled)

        return Family(regions, evaluate, embed)

    def _compiled(self, form: ufl.Form) -> fem.Form:
        with collective(self.dofs.comm):
            return fem.form(form, **self.options)

    def _assembler(
        self, place: Sequence[int], form: fem.Form, cleanup: ExitStack
    ) -> tuple[Callable[[fem.Form], Array], Callable[[Array], Any]]:
        """Functions that give the entries of this form or of a part of it, and that embed them."""
        if not place:
            return lambda part: blocks.total(self.dofs.comm, _scalar(part)), np.asarray
        if len(place) == 1:
            return _vector, lambda owned: self.dofs.vector(place[0], owned)
        matrix: PETSc.Mat = dolfinx.fem.petsc.create_matrix(form)
        cleanup.callback(matrix.destroy)
        is_filled = False

        def assemble(part: fem.Form) -> Array:
            nonlocal is_filled
            if not is_filled and part is not form:
                return assemble(form)  # PETSc drops the places that a first assembly leaves out
            is_filled = True
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, part)  # type: ignore[arg-type]
            matrix.assemble()
            return matrix.getValuesCSR()[2]

        def embed(entries: Array) -> scipy.sparse.csr_array:
            rows = blocks.owned_rows(matrix)
            rows.data = entries
            return self.dofs.matrix(place[0], place[1], rows)

        return assemble, embed


def _on_subdomains(
    integrals: Sequence[ufl.Integral], needed: Sequence[ufl.Integral]
) -> ufl.Form | None:
    """The same form, and so the same code, with no cells in the subdomains that are not needed."""

    def tags_of(some: Sequence[ufl.Integral]) -> set[int]:
        cells = (each.subdomain_id() for each in some if each.integral_type() == "cell")
        return {tag for tags in cells if tags != "everywhere" for tag in tags}

    data = next((i.subdomain_data() for i in integrals if i.integral_type() == "cell"), None)
    tags, wanted = tags_of(integrals), tags_of(needed)
    if not isinstance(data, mesh.MeshTags) or tags == wanted:
        return None
    found = fem.forms.get_integration_domains(fem.IntegralType.cell, data, sorted(tags))
    fewer = [(tag, cells if tag in wanted else cells[:0]) for tag, cells in found]
    return ufl.Form(
        [
            i.reconstruct(subdomain_data=fewer) if i.integral_type() == "cell" else i
            for i in integrals
        ]
    )


def _scalar(form: fem.Form) -> Array:
    return np.array([fem.assemble_scalar(form)], blocks.SCALAR)


def _vector(form: fem.Form) -> Array:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()
