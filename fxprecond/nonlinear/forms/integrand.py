"""One integral as ``Σ_t test_t · flux_t`` at its points, parted into exact terms and a rest."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.nonlinear.forms.polynomials import Polynomials
from fxprecond.nonlinear.forms.reading import Component
from fxprecond.nonlinear.forms.sampler import Batch, Measure, Sampler
from fxprecond.nonlinear.forms.scalar_steps import Depends, Steps
from fxprecond.nonlinear.model.program import Program
from fxprecond.nonlinear.model.reduced_form import Rule

#: A tensor costs a query as much as some tens of points. More than these go to quadrature.
_MOST_TENSORS = 8


class ExactTerm(NamedTuple):
    """``θ · datum · Π fields``, in one flux. All but the ``flux`` are steps."""

    flux: int
    theta: int
    fields: tuple[int, ...]  # by ascending slot
    datum: int


class Integrand:
    """Making one is collective.

    Args:
        fluxes: A step for each of the ``tests``.
        tests: The test function's components. An output has None: each flux is then a row, or
            one for each label of the measure.
        rows: An output's rows among those of all outputs.
        is_whole: Whether a rule must keep all of the points, as for values at points.
    """

    def __init__(
        self,
        steps: Steps,
        fluxes: Sequence[int],
        tests: Sequence[Component] | None,
        measure: Measure,
        dofs: Dofs,
        options: Mapping[str, Any],
        rows: range | None = None,
        is_whole: bool = False,
    ) -> None:
        self.steps, self.fluxes, self.tests = steps, fluxes, tests
        self.rows, self.is_whole = rows, is_whole
        self._data = steps.leaves(fluxes, Depends.DATUM)
        fields = [steps.key(x)[1] for x in steps.leaves(fluxes, Depends.FIELD)]
        data = [steps.key(x) for x in self._data]
        self.sampler = Sampler(measure, dofs, [*fields, *(tests or ())], data, options)
        parts = list(map(Polynomials(steps), fluxes))
        self.rest = [part.rest for part in parts]
        self.terms = [
            ExactTerm(flux, steps.product(thetas), tuple(sorted(fields, key=self.slot)), datum)
            for flux, part in enumerate(parts)
            for (thetas, fields), datum in part.terms.items()
        ]
        quadratic = [term for term in self.terms if len(term.fields) == 2]
        if len({(term.theta, *map(self.slot, term.fields)) for term in quadratic}) > _MOST_TENSORS:
            self._move(quadratic)

    def slot(self, field: int) -> int:
        return self.steps.key(field)[0]

    def step_of(self, term: ExactTerm) -> int:
        return self.steps.product([term.theta, term.datum, *term.fields])

    def _move(self, terms: Sequence[ExactTerm]) -> None:
        moved = set(terms)
        self.terms, self.rest = [x for x in self.terms if x not in moved], list(self.rest)
        for term in terms:
            self.rest[term.flux] = self.steps("Add", self.rest[term.flux], self.step_of(term))
        for flux in {term.flux for term in terms} - {term.flux for term in self.terms}:
            self.rest[flux] = self.fluxes[flux]  # as it was written, which is shorter

    def with_rest(self, terms: Sequence[ExactTerm]) -> Self:
        """The same integral, with these terms in its rest."""
        other = copy(self)
        other.__dict__.pop("pointwise", None)
        other._move(terms)
        return other

    @cached_property
    def pointwise(self) -> "Pointwise | None":
        """The rest, if there is any."""
        live = [t for t, step in enumerate(self.rest) if step != self.steps.zero]
        return Pointwise(self, [self.rest[t] for t in live], live, tangent=True) if live else None

    @cached_property
    def whole(self) -> "Pointwise":
        """All of it, exact terms included."""
        return Pointwise(self, self.fluxes, range(len(self.fluxes)), tangent=False)

    def _probed(self, results: Sequence[int], value: Array) -> Iterator[tuple[Batch, Array]]:
        """Steps at this rank's points, with a small random number for each field."""
        fields = self.steps.leaves(results, Depends.FIELD)
        numbers = [0.2 * _fraction(self.steps.key(x)) for x in fields]
        program = self.steps.program(results, fields, self._data)
        for batch in self.sampler:
            with np.errstate(all="ignore"):
                table = program.table(batch.weights.shape, value, np.array(numbers), batch.data)
            yield batch, table

    def is_symmetric(self, value: Array) -> bool:
        """Whether this rank finds the tangents symmetric. Where they are undefined, it does not."""
        steps, tests = self.steps, self.tests or ()
        tangents = {
            (test, steps.key(field)[1]): slope
            for field in steps.leaves(self.fluxes, Depends.FIELD)
            if not self.slot(field)
            for test, slope in zip(tests, steps.slopes(self.fluxes, field), strict=True)
        }
        mirrored = [tangents.get(place[::-1], steps.zero) for place in tangents]
        for _, table in self._probed([*tangents.values(), *mirrored], value):
            ours, theirs = np.split(table, 2)
            if not (abs(ours - theirs) <= 1e-10 * abs(ours)).all():
                return False
        return True

    def fingerprint(self, value: Array) -> list[float]:
        """This rank's part of two random functionals of it, and of their size."""
        if self.sampler.has_sides:
            return [0.0] * 3  # the partition decides which side of a facet is '+'
        mix = np.array([_fraction(test) for test in self.tests or range(len(self.fluxes))])
        found = np.zeros(3)
        for batch, table in self._probed(self.fluxes, value):
            table = np.where(np.isfinite(table), table, 0) * batch.weights
            signs = batch.keys.view(np.int64) / 2.0**63
            found += [(mix @ table).sum(), mix @ table @ signs, abs(table).sum()]
        return found.tolist()

    def data_program(self, steps: Sequence[int]) -> Program:
        """For steps that hold data alone, from a batch's."""
        return self.steps.program(steps, data=self._data)

    def trial(self, batch: Batch, fields: Sequence[int], block: Sequence[Array]) -> Array:
        """``(points, fields, columns)``."""
        return batch.values([self.steps.key(x)[1] for x in fields], block)

    def test(self, batch: Batch, fluxes: Sequence[int], block: Sequence[Array] | None) -> Array:
        """``(points, fluxes, rows)``, with the weights. An output needs no ``block``."""
        if self.tests is not None and block is not None:
            return (
                batch.values([self.tests[t] for t in fluxes], block) * batch.weights[:, None, None]
            )
        rows = batch.labels[:, None] * len(self.fluxes) + np.array(fluxes)
        return (rows[..., None] == np.arange(len(self.rows or ()))) * batch.weights[:, None, None]


def _fraction(key: object) -> float:
    return zlib.crc32(repr(key).encode()) / 2**32


class Pointwise:
    """Some steps of an integrand, each of which multiplies the test of one of its ``fluxes``."""

    def __init__(
        self, integrand: Integrand, results: Sequence[int], fluxes: Sequence[int], tangent: bool
    ) -> None:
        steps = integrand.steps
        self._integrand, self._fluxes = integrand, fluxes
        self._fields = steps.leaves(results, Depends.FIELD)
        self._slots = np.array([integrand.slot(x) for x in self._fields], np.int64)
        tangents = {
            (t, k): slope
            for k, field in enumerate(self._fields)
            if tangent and not self._slots[k]
            for t, slope in enumerate(steps.slopes(results, field))
            if slope != steps.zero
        }
        self._tangents = np.array(list(tangents), np.int64).reshape(-1, 2)
        data = steps.data_of(wanted := [*results, *steps.merged(list(tangents.values()))])
        self._program = steps.program(wanted, self._fields, data)
        self._data = integrand.data_program(data)

    def rules(
        self, trial: Sequence[Array], test: Sequence[Array] | None
    ) -> Iterator[tuple[Batch, Rule]]:
        """The whole rule on this rank, a batch at a time, for blocks from ``with_ghosts``."""
        own = self._integrand
        for batch in own.sampler:
            with np.errstate(all="ignore"):  # a branch that is not taken may be undefined
                data = np.nan_to_num(self._data.table(batch.weights.shape, (), (), batch.data))
            tables = own.trial(batch, self._fields, trial), own.test(batch, self._fluxes, test)
            row = own.rows.start if own.rows else 0
            yield batch, Rule(self._program, self._tangents, self._slots, *tables, data, row)
