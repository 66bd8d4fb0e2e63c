"""From a basis and some known solutions to a reduced system."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from fxprecond.algebra.collective import share_out
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.training import ranking
from fxprecond.model.stacks import relative, squares
from fxprecond.nonlinear.model.newton_start import NewtonStart
from fxprecond.nonlinear.model.nonlinear_system import LEAST_LEFT, NonlinearSystem, sensitivities
from fxprecond.nonlinear.model.reduced_form import ReducedForm
from fxprecond.nonlinear.offline.candidates import Samples
from fxprecond.nonlinear.offline.known import Known, on_branch
from fxprecond.nonlinear.offline.projector import Projector, solution_errors
from fxprecond.nonlinear.offline.scales import Scales
from fxprecond.nonlinear.offline.subspace import Bases
from fxprecond.nonlinear.problem.residual_problem import ResidualProblem

#: A rule may move a solution by this share of the answer's error there, which is taken to be at
#: least this share of the worst.
_SHARE, _LEAST = 0.3, 0.1
#: A rule that is fitted to solutions alone gets the Jacobian wrong beside them. So the samples are
#: shaken by this many times the rule's error, which is then a tenth of the Jacobian at most.
SHAKE = 10
#: A solution under this share of the typical one is held to the errors of one of that size.
_SMALL = 1e-3
#: An error under this share of the typical solution, or of what tol allows it, is round-off. An
#: unloaded beam's stress is a difference of terms of order one, so Newton's method gets no nearer.
_NOISE, _NOISE_IN_TOL = 1e-12, 1e-7
#: Newton's start gets one more centre for this many products of a Jacobian, in a few rounds, at
#: points where it misses by over this many times the answer's error.
_CENTRE_WORK, _MOST_CENTRES, _ROUNDS, _FAR = 2000, 320, 4, 2


def shaken(states: Array, vectors: int, lengths: Array, seed: int) -> Array:
    """States ``(samples, state)``, moved by these ``lengths``, mostly along the first vectors."""
    rng = np.random.default_rng([seed, Stream.ROUGH])
    noise = rng.standard_normal((len(states), vectors))
    noise *= np.sqrt(np.std(states[:, :vectors], axis=0) + lengths.mean() + 1e-300)
    moved = states.copy()
    moved[:, :vectors] += noise * (lengths / np.sqrt(squares(noise)))[:, None]
    return moved


class SystemFit:
    """Every method is collective."""

    def __init__(self, problem: ResidualProblem, seed: int, tol: float) -> None:
        self._noise = max(_NOISE, _NOISE_IN_TOL * tol if tol < 1 else 0)
        self._problem, self._seed = problem, seed
        self._lift = problem.space.boundary.coefficients
        self._residual = Projector(problem.residual)
        self._outputs = Projector(problem.residual, outputs=True)
        #: Divides the rules' errors. A check that finds the estimate poor raises it.
        self.care = 1.0
        #: The snapshots, on the present basis.
        self.exact: Known

    def states(self, known: Known) -> Array:
        return np.hstack([known.coefficients, self._lift(known.values)])

    def _samples(
        self, bases: Bases, known: Known, sizes: Sizes, level: float
    ) -> tuple[Samples, Array]:
        """The states that rules are fitted to, and the errors that they may have there."""
        vectors, z = sum(sizes), self.states(known)
        scales = Scales(bases.gram, bases.levels, z)(z)
        scales = np.maximum(scales, _SMALL * np.median(scales) + 1e-300)
        tails = np.sqrt(squares(z[:, sizes.answer : vectors])) / scales
        tails = np.maximum(tails, _LEAST * max(tails.max(), level))
        goals = _SHARE / self.care * np.minimum(tails, 0.01) * scales
        # Few samples are each shaken in several ways.
        some = np.resize(np.arange(len(z)), max(len(z), 32))
        states = shaken(z[some], vectors, SHAKE * goals[some], self._seed)
        return Samples(known.values[some], states[:, None], z[some]), goals[some]

    def system(self, bases: Bases, known: Known, sizes: Sizes, level: float) -> NonlinearSystem:
        """With no outputs. The rules suit a worst error that is that of ``known``, or ``level``."""
        samples, goals = self._samples(bases, known, sizes, level)
        weigh = solution_errors(goals, sizes.answer, sum(sizes))
        form = self._residual.form(bases.trial, bases.test, samples, weigh)
        z = self.states(known)
        return NonlinearSystem(
            lift=self._lift,
            residual=form,
            outputs=no_rows(form),
            output_names=(),
            start=self.start(known),
            gram=bases.gram,
            size=sizes.answer,
            spread=np.empty(0),
            noise=self._noise * float(np.sqrt(np.median(abs(np.vecdot(z @ bases.gram, z))))),
        )

    def with_outputs(
        self, system: NonlinearSystem, bases: Bases, known: Known, level: float
    ) -> NonlinearSystem:
        """Their rules add a part of the least error that the bands allow for."""
        if not (names := self._problem.outputs):
            return system
        vectors = system.vectors
        samples, goals = self._samples(
            bases, known, Sizes(system.size, vectors - system.size), level
        )
        z = samples.states[:, 0]
        norms = abs(np.vecdot(z @ bases.gram, z))

        def weigh(outputs: Array, slopes: Array, _: slice) -> Array:
            allowed = sensitivities(outputs, slopes[..., :vectors], norms) * goals[:, None]
            return np.eye(outputs.shape[1]) / (LEAST_LEFT / _SHARE * allowed[..., None])

        form = self._outputs.form(bases.trial, None, samples, weigh)
        return replace(system, outputs=form, output_names=names, spread=np.ones(len(names)))

    def start(self, known: Known) -> NewtonStart:
        unit = self._problem.parameters.to_unit(known.values)
        start = NewtonStart.through(unit, self._lift(known.values), known.coefficients)
        return self._problem.comm.bcast(start)

    def with_nearer_start(self, system: NonlinearSystem, values: Array) -> NonlinearSystem:
        """With more centres, from among these points, if they cost less than the steps they save.

        A quarter of `rubber`'s queries take a second Jacobian without them.
        """
        work = sum(rule.test.size for rule in system.residual.rules) * len(system.gram)
        if (more := min(work // _CENTRE_WORK // _ROUNDS, _MOST_CENTRES // _ROUNDS)) < 8:
            return system

        def rows(mine: Array) -> Array:
            roots = on_branch(system, self.exact, mine)[0]
            errors = np.where(roots.signs < 0, np.nan, roots.error + system.noise)
            return np.column_stack([errors, roots.z[:, : system.vectors]])

        parameters = self._problem.parameters
        old = parameters.from_unit(system.start.centres)
        values = np.vstack([old, values])
        table = share_out(self._problem.comm, rows, values)
        is_solved = np.isfinite(table).all(axis=1)
        is_centre = (np.arange(len(values)) < len(old))[is_solved]
        values, errors, z = values[is_solved], table[is_solved, 0], table[is_solved, 1:]
        start, unit, gamma = system.start, parameters.to_unit(values), self._lift(values)
        for _ in range(_ROUNDS):
            misses = relative(np.sqrt(squares(start(unit, gamma) - z)), errors)
            apart = cdist(unit, unit[is_centre]).min(axis=1, initial=1) > 1e-3
            far = [k for k in ranking(misses) if misses[k] > _FAR and apart[k]][:more]
            if not (far := self._problem.comm.bcast(far)):
                break
            is_centre[far] = True
            start = self.start(Known(values[is_centre], z[is_centre]))
        return replace(system, start=start)

    def solved(self, system: NonlinearSystem, values: Array) -> Known:
        """The finer solutions at those points where they are of any use."""

        def rows(mine: Array) -> Array:
            roots = on_branch(system, self.exact, mine)[0]
            is_good = np.sqrt(squares(roots.remainder)) <= 0.2 * roots.norm + system.noise
            return np.column_stack([is_good, roots.signs < 0, roots.z[:, : system.vectors]])

        table = share_out(self._problem.comm, rows, values)
        is_good, is_past_fold = table[:, :2].T > 0
        if 3 * is_past_fold.sum() < len(values):  # or else the branch itself changes its sign
            is_good &= ~is_past_fold
        return Known(values[is_good], table[is_good, 2:])


def no_rows(form: ReducedForm) -> ReducedForm:
    """A form of no rows, on the same states."""
    state = form.matrices.shape[2]
    empty = np.empty((0, 0)), np.empty((0, 0, state)), np.empty((0, state, 0, state))
    return ReducedForm(form.coefficients.first(0), *empty, form.slots[:0], ())
