"""From a basis and some known runs to a reduced loop."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.nonlinear.model.nonlinear_system import sensitivities
from fxprecond.nonlinear.model.reduced_form import ReducedForm
from fxprecond.nonlinear.offline.candidates import Samples
from fxprecond.nonlinear.offline.projector import Projector, Weigh, solution_errors
from fxprecond.nonlinear.offline.subspace import Bases
from fxprecond.nonlinear.offline.system_fit import no_rows, shaken
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule, Scheme
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: Over a whole run, a rule may move the solution by this share of the tolerance.
_SHARE = 0.4
#: Outputs' bands allow for this share of the tolerance at all times. Without it, the late errors
#: of a quench widen the bands of the whole run a hundred times.
_UNSEEN = 0.03
#: A rule is fitted to this many equations for each of its points. With all of its equations, four
#: times as many, the weld's takes half of the build.
_EQUATIONS = 8
#: A run whose norm passes the greatest that was trained on by this factor has diverged.
_DIVERGED = 1e6


class Instants(NamedTuple):
    """Single steps of some runs."""

    variables: Array  # (instants, variables)
    states: Array  # (instants, slots, state)
    scales: Array  # (instants,): those of their runs


def _sketched(sketches: Array, weigh: Weigh, *given: Any) -> Array:
    return sketches @ weigh(*given)


class LoopFit:
    """Every method is collective.

    Attributes:
        lifts: The boundary values' terms, and then what the start adds on the boundary.
        care: Divides the rules' errors.
    """

    def __init__(self, problem: LoopProblem, scheme: Scheme, seed: int) -> None:
        self._problem, self._scheme, self._seed, self.care = problem, scheme, seed, 1.0
        self._residual, self._outputs = (
            Projector(problem.residual, outputs=x) for x in (False, True)
        )
        self._points = 0  # of the largest rule so far
        boundary, (rows, terms, slots) = problem.space.boundary, problem.start.shape
        start = problem.start.reshape(rows, terms * slots)
        self._free = problem.free_part(start)
        sizes = np.maximum(blocks.column_norms(problem.comm, start), 1e-300)
        border = (start - problem.residual.constraints.prolong(self._free)) / sizes
        values, vectors = problem.comm.bcast(
            np.linalg.eigh(blocks.inner(problem.comm, border, border))
        )
        vectors = vectors[:, values > max(1e-15 * values[-1], 1e-24)]
        self.lifts = np.hstack([boundary.terms, border @ vectors])
        own = np.pad(vectors * sizes[:, None], ((0, 0), (len(boundary.coefficients), 0)))
        self._start_lifts = own.reshape(terms, slots, self.lifts.shape[1])

    def lifts_at(self, schedule: Schedule) -> Array:
        """The last entries of the states ``(runs, kept steps, slots, lifts)``."""
        problem, kept = self._problem, set(schedule.kept.tolist())
        states = np.tensordot(problem.shares(schedule.variables(0)), self._start_lifts, 1)
        found, others = [states] * (0 in kept), states[:, 1:]
        for step in range(1, len(schedule.grid)):
            gamma = problem.space.boundary.coefficients(variables := schedule.variables(step))
            own = np.pad(gamma, ((0, 0), (0, self.lifts.shape[1] - gamma.shape[1])))
            states = np.concatenate([own[:, None], others], axis=1)
            others = self._scheme.mixing(variables) @ states
            found += [states] * (step in kept)
        return np.stack(found, axis=1)

    def _samples(self, known: Instants, vectors: int, level: float) -> tuple[Samples, Array]:
        """Some of the ``known``, shaken as far as a model's errors move them; and their scales."""
        random = np.random.default_rng([self._seed, Stream.ROUGH])
        some = np.resize(random.permutation(len(known.scales)), max(256, 5 * vectors))
        states, scales = known.states[some], known.scales[some]
        moved = shaken(states[:, 0], vectors, min(level, 0.01) * scales, self._seed)
        states[:, self._problem.copies] += (moved - states[:, 0])[:, None]
        return Samples(known.variables[some], states), scales

    def _form(self, bases: Bases, samples: Samples, weigh: Weigh) -> ReducedForm:
        """Each sample's error is measured in a few random directions, if they are enough."""
        count, rows = len(samples.states), bases.test.shape[1]
        while 2 * (few := -(-_EQUATIONS * max(self._points, 8 * rows) // count)) < rows:
            signs = np.random.default_rng([self._seed, Stream.ROUGH]).random((count, few, rows))
            sketched = partial(_sketched, np.sign(signs - 0.5) / few**0.5, weigh)
            form = self._residual.form(bases.trial, bases.test, samples, sketched)
            self._points = max(self._points, sum(len(rule.test) for rule in form.rules))
            if 0.7 * _EQUATIONS * self._points <= few * count:
                return form
        return self._residual.form(bases.trial, bases.test, samples, weigh)

    def system(
        self, basis: Array, bases: Bases, known: Instants, sizes: Sizes, level: float, memory: float
    ) -> LoopSystem:
        """With no outputs. The errors of about ``memory`` steps add up."""
        problem, metric, vectors = self._problem, self._problem.metric, sum(sizes)
        samples, scales = self._samples(known, vectors, level)
        goals = _SHARE * min(level, 0.02) / (self.care * memory) * scales
        form = self._form(bases, samples, solution_errors(goals, sizes.answer, vectors))
        terms, slots, _ = self._start_lifts.shape
        inside = blocks.inner(metric.comm, basis, blocks.multiply(metric.product, self._free))
        outside = np.asfortranarray((self._free - basis @ inside)[:, ::slots])
        missed = blocks.inner(metric.comm, outside, blocks.multiply(metric.product, outside))
        values, directions = metric.comm.bcast(np.linalg.eigh(missed))
        z = known.states[:, 0]
        return LoopSystem(
            scheme=self._scheme,
            lift=problem.space.boundary.coefficients,
            residual=form,
            outputs=no_rows(form),
            output_names=(),
            shares=problem.shares,
            start=np.concatenate([inside.T.reshape(terms, slots, vectors), self._start_lifts], 2),
            left=directions * np.sqrt(abs(values)),
            gram=bases.gram,
            levels=bases.levels,
            size=sizes.answer,
            vectors=vectors,
            accuracy=max(0.03 * min(level, 0.02), 1e-9),
            unseen=_UNSEEN * min(level, 0.02),
            ceiling=_DIVERGED * float(np.sqrt(abs(np.vecdot(z @ bases.gram, z)).max())) or 1e100,
            spread=np.empty(0),
        )

    def with_outputs(
        self, system: LoopSystem, trial: Array, known: Instants, level: float
    ) -> LoopSystem:
        """Their rules add a part of the least error that the bands allow for."""
        if not (names := self._problem.outputs):
            return system
        samples, scales = self._samples(known, system.vectors, level)
        goals = system.unseen * scales

        def weigh(outputs: Array, slopes: Array, _: slice) -> Array:
            typical = sensitivities(outputs, slopes[..., : system.vectors], scales**2)
            # An output that vanishes at some steps is not held to nothing there.
            typical = np.maximum(typical, 0.1 * np.nanmedian(typical, axis=0) + 1e-150)
            return np.eye(outputs.shape[1]) / (typical * goals[:, None])[..., None]

        form = self._outputs.form(trial, None, samples, weigh)
        return replace(system, outputs=form, output_names=names, spread=np.ones(len(names)))
