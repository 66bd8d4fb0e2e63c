"""A form or the boundary values as affine terms: exact where it is affine, else interpolated."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.forms.interpolation.empirical import Interpolant, Interpolator
from fxprecond.forms.interpolation.nonaffine import MixedFactor
from fxprecond.forms.interpolation.sampling import Region
from fxprecond.forms.splitting.coefficient_text import Monomial
from fxprecond.forms.splitting.compiler import Compiler, Family
from fxprecond.forms.splitting.imaginary import UNIT
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.splitting.splitter import MAX_TERMS, Key, too_many_terms
from fxprecond.forms.symbolic import Expr

#: For each coefficient, the owned rows of a matrix or vector.
type Affine = dict[Monomial, Any]


class _Group(NamedTuple):
    """Terms whose factors hold the same parameters are interpolated together."""

    names: frozenset[str]
    outside: Monomial  # the part of their coefficients that holds other parameters


class Expansion:
    """A sum of families. Every method is collective.

    Args:
        name: What the sum is, for messages.
        most: The most terms that one interpolation may take.
    """

    def __init__(
        self, name: str, families: Sequence[Family], compiler: Compiler, most: int = MAX_TERMS
    ) -> None:
        self.name = name
        self._families = families
        self._most = most
        self._comm, self._symbols = compiler.dofs.comm, compiler.splitter.symbols
        regions: dict[tuple[Expr, ...], dict[Region, None]] = {}
        self._groups: dict[_Group, dict[Key, Monomial]] = {}  # with the rest of each coefficient
        for family in families:
            for key in (key for key in family.regions if key.factors):
                regions.setdefault(key.factors, {}).update(dict.fromkeys(family.regions[key]))
                names = {s.name for factor in key.factors for s in extract_type(factor, Symbol)}
                others = {*self._symbols.parameters.names, UNIT} - names
                inside, outside = key.coefficient.apart(others)
                self._groups.setdefault(_Group(frozenset(names), outside), {})[key] = inside
        self._factors = {
            factors: MixedFactor(
                self._comm,
                math.prod(factors),
                list(some),
                self._symbols.parameters,
                compiler.options,
            )
            for factors, some in regions.items()
        }
        self.interpolants: list[Interpolant] = []

    def interpolate(self, tol: float) -> None:
        """Set ``interpolants``. One rank chooses them, so that all have exactly the same."""
        with collective(self._comm):
            if self._comm.rank == 0:
                done: dict[tuple[object, ...], Interpolant] = {}
                self.interpolants = []
                for members in self._groups.values():
                    parts = tuple(
                        (inside, self._factors[k.factors]) for k, inside in members.items()
                    )
                    if parts not in done:
                        interpolator = Interpolator(parts, self._symbols.parameters)
                        done[parts] = interpolator.interpolate(tol, self._most)
                    self.interpolants.append(done[parts])
                    if sum(len(each.values) for each in self.interpolants) > MAX_TERMS:
                        raise too_many_terms(f"With its factors interpolated, {self.name}")
        self.interpolants = self._comm.bcast(self.interpolants)

    def affine(self) -> Affine:
        """The terms, merged by coefficient."""
        total: Affine = {}
        for family in self._families:
            for coefficient, entries in self._terms(family):
                add_term(total, coefficient, family.embed(entries))
        return total

    def _terms(self, family: Family) -> Iterator[tuple[Monomial, Array]]:
        for key, weights in zip(family.regions, np.eye(len(family.regions)), strict=True):
            if not key.factors:
                yield key.coefficient, family.evaluate(weights)
        for (group, members), interpolant in zip(
            self._groups.items(), self.interpolants, strict=True
        ):
            if interpolant.coefficients and any(key in members for key in family.regions):
                texts = [str(members.get(key, 0)) for key in family.regions]
                terms = interpolant.combine(np.array(self._at(family, texts, interpolant.values)))
                for coefficient, entries in zip(interpolant.coefficients, terms, strict=True):
                    yield group.outside * coefficient, entries

    def exact(self, value: Array) -> list[Any]:
        """Each family at one point ``(parameters,)``, assembled with no interpolation."""
        results: list[Any] = []
        for family in self._families:
            texts = [str(key.coefficient) for key in family.regions]
            results += map(family.embed, self._at(family, texts, value[None]))
        return results

    def _at(self, family: Family, weights: Sequence[str], values: Array) -> list[Array]:
        """The family's entries at each point, with these expressions as its weights."""
        table, results = Coefficients(weights, self._symbols.parameters)(values), []
        for value, row in zip(values, table, strict=True):
            self._symbols.set(value)
            if blocks.is_foreign(row):
                results.append(family.evaluate(row.real) + 1j * family.evaluate(row.imag))
            else:
                results.append(family.evaluate(row))
        return results


def add_term(terms: Affine, coefficient: Monomial, term: Any) -> None:
    terms[coefficient] = terms[coefficient] + term if coefficient in terms else term
