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
from dolfinx import fem, la

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.problem.forms.arguments import Blocks
from fxprecond.problem.forms.interpolation.quadrature import integral_groups
from fxprecond.problem.forms.interpolation.sampling import Region, quadrature_region
from fxprecond.problem.forms.splitting.scalar_tree import Expr
from fxprecond.problem.forms.splitting.splitter import (
    MAX_TERMS,
    Key,
    Splitter,
    Terms,
    too_many_terms,
)
from fxprecond.problem.forms.unknowns.dofs import Dofs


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


class Selector:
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
        while len(summands) > 1:  # in pairs: UFL recurses as deep as a sum is nested
            summands = [sum(summands[at : at + 2]) for at in range(0, len(summands), 2)]
        return summands[0] if summands else ufl.as_ufl(0)


class Compiler:
    """Makes families of forms. Collective. Their matrices last until ``cleanup`` closes."""

    def __init__(
        self, dofs: Dofs, splitter: Splitter, options: Mapping[str, Any], cleanup: ExitStack
    ) -> None:
        self.dofs = dofs
        self.splitter = splitter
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
            for group in integral_groups(form)
        )
        return [family for family in made if family is not None]

    def matrix(self, found: Blocks) -> scipy.sparse.csr_array:
        """The owned rows of a bilinear form, at the present values of all its Constants."""
        total = scipy.sparse.csr_array((self.dofs.owned, self.dofs.size), dtype=blocks.SCALAR)
        for place, form in found.items():
            assemble, embed = self._assembler(place, form)
            total = total + embed(assemble())
        return total

    def _family(
        self, place: tuple[int, ...], integrals: Sequence[ufl.Integral], name: str
    ) -> Family | None:
        with collective(self.dofs.comm):
            split = [(each, self.splitter(each.integrand())) for each in integrals]
            selector = Selector(integrals[0].ufl_domain(), (terms for _, terms in split))
            if len(selector.keys) > MAX_TERMS:
                raise too_many_terms(name)
        if not selector.keys:
            return None
        weighted = [each.reconstruct(selector.weighted(terms)) for each, terms in split if terms]
        assemble, embed = self._assembler(place, ufl.Form(weighted))
        regions: dict[Key, list[Region]] = {key: [] for key in selector.keys}
        for integral, terms in split:
            if mixed := [key for key in terms if key.factors]:
                region = quadrature_region(integral)
                for key in mixed:
                    regions[key].append(region)

        def evaluate(weights: Array) -> Array:
            selector.weights.value = weights
            return assemble()

        return Family(regions, evaluate, embed)

    def _assembler(
        self, place: Sequence[int], form: ufl.Form
    ) -> tuple[Callable[[], Array], Callable[[Array], Any]]:
        with collective(self.dofs.comm):
            compiled = fem.form(form, **self.options)
        if len(place) == 1:
            return lambda: _vector(compiled), lambda owned: self.dofs.vector(place[0], owned)
        matrix = dolfinx.fem.petsc.create_matrix(compiled)
        self._cleanup.callback(matrix.destroy)

        def assemble() -> Array:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, compiled)  # type: ignore[arg-type]
            matrix.assemble()
            return matrix.getValuesCSR()[2]

        def embed(entries: Array) -> scipy.sparse.csr_array:
            rows = blocks.owned_rows(matrix)
            rows.data = entries
            return self.dofs.matrix(place[0], place[1], rows)

        return assemble, embed


def _vector(form: fem.Form) -> Array:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()
