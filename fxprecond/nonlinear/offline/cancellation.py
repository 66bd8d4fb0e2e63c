"""Exact terms that are better left to quadrature, because they cancel much of the rest.

The stress ``μ (F − F⁻ᵀ)`` is small where each of its parts is of order one. A rule for ``F⁻ᵀ``
alone would need several more digits than one for the sum.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.product import fields_of
from fxprecond.nonlinear.forms.integrand import ExactTerm, Integrand, Pointwise
from fxprecond.nonlinear.offline.candidates import Samples

#: Terms join the rest if they make it this many times smaller.
_WORTHWHILE = 3.0
#: Or if they cancel it at the state zero, as in ``exp(u) − 1``: no load must give no solution.
_WHOLLY = 1e5
#: Of them, as few as come within this factor of the least.
_NEARLY = 1.3


def with_cancelling_terms(
    own: Integrand, dofs: Dofs, trial: Sequence[Array], samples: Samples
) -> Integrand:
    """The integrand with such terms in its rest, as a few ``samples`` show them. Collective."""
    if own.is_whole or own.pointwise is None:
        return own
    families = defaultdict(list)
    for flux in range(len(own.fluxes)):
        families[_family(own, flux, dofs)].append(flux)
    moved: list[ExactTerm] = []
    both = samples.taken(np.append(np.arange(len(samples.states)), 0))
    both.states[-1] = 0
    for fluxes in families.values():
        terms = [term for term in own.terms if term.flux in fluxes]
        # A difference in time cancels the rest by the equation itself, but is large beside it.
        in_time = {term.theta for term in terms if any(map(own.slot, term.fields))}
        thetas = sorted({term.theta for term in terms} - in_time)
        if thetas and any(own.rest[flux] != own.steps.zero for flux in fluxes):
            groups = [[term for term in terms if term.theta == theta] for theta in thetas]
            gram = blocks.total(dofs.comm, _gram(own, fluxes, groups, trial, both))
            some = {*_cancelling(gram[:-1], _WORTHWHILE), *_cancelling(gram[-1:], _WHOLLY)}
            moved += [term for index in sorted(some) for term in groups[index - 1]]
    return own.with_rest(moved) if moved else own


def _family(own: Integrand, flux: int, dofs: Dofs) -> tuple[int, ...]:
    """Fluxes of one family have the same units."""
    if own.tests is None:
        return ()
    test = own.tests[flux]
    fields = [span for _, span in fields_of(dofs.spaces[test.of])]
    field = next(k for k, span in enumerate(fields) if len(fields) == 1 or test.part[0] in span)
    return test.of, field, len(test.derivatives)


def _gram(
    own: Integrand,
    fluxes: list[int],
    groups: list[list[ExactTerm]],
    trial: Sequence[Array],
    samples: Samples,
) -> Array:
    """``(samples, 1 + groups, 1 + groups)``: this rank's products of the rest and groups."""
    results = [own.rest[flux] for flux in fluxes]
    for group in groups:
        results += [own.steps.total(own.step_of(x) for x in group if x.flux == t) for t in fluxes]
    gram = np.zeros((len(samples.states), 1 + len(groups), 1 + len(groups)))
    nothing = [each[:, :0] for each in trial]
    pointwise = Pointwise(own, results, [fluxes[0]] * len(results), tangent=False)
    for batch, rule in pointwise.rules(trial, nothing):
        table = samples.fluxes(rule) * np.sqrt(abs(batch.weights))[:, None, None]
        table = table.reshape(len(table), gram.shape[1], len(fluxes), -1).transpose(3, 1, 0, 2)
        table = table.reshape(*gram.shape[:2], -1)
        gram += table @ table.mT
    return gram


def _cancelling(gram: Array, factor: float) -> list[int]:
    """The groups to add to the first, greedily, by the geometric mean over the samples."""
    gram = gram[np.isfinite(gram).all(axis=(1, 2)) & (gram[:, 0, 0] > 0)]
    if not len(gram):
        return []

    def size(some: list[int]) -> float:
        squares = abs(gram[:, some][:, :, some].sum(axis=(1, 2)) / gram[:, 0, 0])
        return float(np.exp(np.log(squares + 1e-12).mean() / 2))

    order, left = [0], list(range(1, gram.shape[1]))
    while left:
        order.append(min(left, key=lambda index: size([*order, index])))
        left.remove(order[-1])
    sizes = np.array([size(order[: count + 1]) for count in range(len(order))])
    if sizes.min() * factor > 1:
        return []
    return order[1 : 1 + np.argmax(sizes <= _NEARLY * sizes.min())]
