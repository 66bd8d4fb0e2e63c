"""One pass over all quadrature points: the exact sums at some states, and a sample of the points.

The sample is Duffield, Lund and Thorup's priority sampling. It takes a point with a chance in
proportion to its part in the sums, so that a corner's singularity is not missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.nonlinear.forms.integrand import Pointwise
from fxprecond.nonlinear.model.reduced_form import Rule

#: Pairs of a point and a state that are taken at once, so that the steps' values stay in the cache.
_AT_ONCE = 2**14


class Samples(NamedTuple):
    """The states at which a rule must hold."""

    variables: Array  # (samples, variables)
    states: Array  # (samples, slots, state)
    #: ``(samples, state)``: the solutions that they were shaken off, whose Jacobians weigh errors.
    #: A shaken beam is stretched, and far stiffer.
    solutions: Array | None = None

    def taken(self, some: Array | slice) -> "Samples":
        solutions = None if self.solutions is None else self.solutions[some]
        return Samples(self.variables[some], self.states[some], solutions)

    @property
    def others(self) -> Array | None:
        return self.states[:, 1:] if self.states.shape[1] > 1 else None

    def fluxes(self, rule: Rule) -> Array:
        """``(points, fluxes, samples)``."""
        found = np.empty((*rule.test.shape[:2], len(self.states)))
        step = max(_AT_ONCE // max(len(found), 1), 1)
        for some in (slice(at, at + step) for at in range(0, len(self.states), step)):
            own = self.taken(some)
            for t, flux in enumerate(
                rule.pointwise(own.variables, own.states[:, 0], own.others, False)
            ):
                found[:, t, some] = flux
        return found


def at_points(rule: Rule, some: Array, weights: Array | float = 1.0) -> Rule:
    """The rule on some of its points, with further weights."""
    test = rule.test[some] * np.reshape(weights, (-1, 1, 1))
    return replace(rule, trial=rule.trial[some], test=test, data=rule.data.take(some, 1))


def joined(rules: Sequence[Rule]) -> Rule:
    """The points of several rules with one program."""
    trial, test = (np.concatenate([getattr(x, name) for x in rules]) for name in ("trial", "test"))
    return replace(rules[0], trial=trial, test=test, data=np.hstack([x.data for x in rules]))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Points of one integral, by falling priority."""

    rule: Rule
    parts: Array  # how much each adds to the sums
    priorities: Array

    def first(self, count: int) -> "Candidates":
        some = np.argsort(-self.priorities, kind="stable")[:count]
        return Candidates(at_points(self.rule, some), self.parts[some], self.priorities[some])

    def estimator(self, count: int) -> Rule:
        """A rule on the first ``count`` whose sums are right on average."""
        threshold = self.priorities[count] if len(self.parts) > count else 0
        some = np.arange(min(count, len(self.parts)))
        return at_points(self.rule, some, np.maximum(threshold / self.parts[some], 1))


def _merged(pieces: Sequence[Candidates], count: int) -> Candidates:
    parts, priorities = (
        np.concatenate([getattr(x, n) for x in pieces]) for n in ("parts", "priorities")
    )
    return Candidates(joined([x.rule for x in pieces]), parts, priorities).first(count)


def survey(
    comm: MPI.Intracomm,
    pointwise: Pointwise,
    trial: Sequence[Array],
    test: Sequence[Array] | None,
    samples: Samples,
    count: int,
) -> tuple[Any, Candidates | None]:
    """The sums ``(samples, its rows)``, and ``count`` points if any matter. Collective."""
    sums: Array | float = 0.0
    pieces: list[Candidates] = []
    threshold = 0.0
    for batch, rule in pointwise.rules(trial, test):
        fluxes = samples.fluxes(rule)
        sums = sums + fluxes.reshape(-1, fluxes.shape[2]).T @ rule.test.reshape(
            -1, rule.test.shape[2]
        )
        squares = np.einsum("qts,qts->qt", fluxes, fluxes)
        if not np.isfinite(squares).all():  # at some of the states, which the caller will drop
            squares = (np.where(np.isfinite(fluxes), fluxes, 0) ** 2).sum(axis=2)
        parts = np.sqrt(np.vecdot(squares, np.vecdot(rule.test, rule.test)))
        priorities = parts / ((batch.keys + 0.5) / 2.0**64)
        some = np.flatnonzero(priorities > threshold)
        pieces.append(Candidates(at_points(rule, some), parts[some], priorities[some]))
        if sum(len(each.parts) for each in pieces) > 2 * count:
            pieces = [_merged(pieces, count)]
            threshold = pieces[0].priorities[-1]
    gathered = comm.allgather((sums, [_merged(pieces, count)] if pieces else []))
    pieces = [piece for _, own in gathered for piece in own if len(piece.parts)]
    return sum(own for own, _ in gathered), _merged(pieces, count) if pieces else None
