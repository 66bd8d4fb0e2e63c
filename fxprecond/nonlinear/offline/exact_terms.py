"""The loads, matrices and tensors of a form on a basis, summed over all quadrature points."""

from collections import defaultdict
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.forms.integrand import Integrand
from fxprecond.nonlinear.forms.scalar_steps import Steps
from fxprecond.nonlinear.model.reduced_form import ReducedForm

#: The most entries of the products of two fields that are held at once.
_ROOM = 2**21

#: For each θ and the slots of its fields, an array (rows, state, ...).
type _Sums = dict[tuple[int, tuple[int, ...]], Array]


def exact_form(
    comm: MPI.Intracomm,
    steps: Steps,
    integrands: Sequence[Integrand],
    trial: Sequence[Array],
    test: Sequence[Array] | None,
    rows: int,
) -> ReducedForm:
    """The form with no rules, for blocks from ``with_ghosts``. Collective."""
    state = trial[0].shape[1]
    sums: _Sums = {}
    for each in integrands:
        for term in each.terms:
            key = term.theta, tuple(map(each.slot, term.fields))
            sums.setdefault(key, np.zeros((rows, *[state] * len(term.fields))))
        if each.terms:
            _add(sums, each, trial, test)
    keys = sorted(sums, key=lambda key: len(key[1]))
    arrays: list[list[Array]] = [[], [], []]
    for key in keys:
        array, slots = blocks.total(comm, sums[key]), key[1]
        if len(slots) == 2:
            array = ((array + array.mT) / 2 if slots[0] == slots[1] else array).transpose(1, 0, 2)
        arrays[len(slots)].append(array)
    shapes = (rows,), (rows, state), (state, rows, state)
    loads, matrices, tensors = (
        np.array(some).reshape(len(some), *shape)
        for some, shape in zip(arrays, shapes, strict=True)
    )
    slots_of = np.array([(own[0], own[-1]) for _, own in keys if own], np.int64).reshape(-1, 2)
    return ReducedForm(
        steps.program([theta for theta, _ in keys]), loads, matrices, tensors, slots_of, ()
    )


def _add(sums: _Sums, own: Integrand, trial: Sequence[Array], test: Sequence[Array] | None) -> None:
    fluxes = sorted({term.flux for term in own.terms})
    fields = sorted({field for term in own.terms for field in term.fields})
    program = own.data_program([term.datum for term in own.terms])
    groups = defaultdict(list)
    for index, term in enumerate(own.terms):
        groups[term.theta, term.fields].append((index, fluxes.index(term.flux)))
    rows = slice(own.rows.start, own.rows.stop) if own.rows else slice(None)
    for batch in own.sampler:
        with np.errstate(all="ignore"):  # a branch that is not taken may be undefined
            data = program.table(batch.weights.shape, (), (), batch.data)[..., None]
        tests = own.test(batch, fluxes, test)
        values = dict(zip(fields, own.trial(batch, fields, trial).transpose(1, 0, 2), strict=True))
        for (theta, factors), members in groups.items():
            total = sums[theta, tuple(map(own.slot, factors))][rows]
            tested = np.add.reduce([data[index] * tests[:, flux] for index, flux in members]).T
            if len(factors) < 2:
                total += tested @ values[factors[0]] if factors else tested.sum(axis=1)
                continue
            first, second = (values[field] for field in factors)
            step = max(_ROOM // first.shape[1] ** 2, 1)
            for some in (slice(at, at + step) for at in range(0, len(first), step)):
                pairs = first[some, :, None] * second[some, None]
                total += (tested[:, some] @ pairs.reshape(len(pairs), -1)).reshape(total.shape)
