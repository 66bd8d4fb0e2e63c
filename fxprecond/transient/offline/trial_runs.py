"""What only a run shows of a model: whether it is stable, and whether it serves its start.

No error on the contour shows a mode that grows, if the inputs hardly excite it. And a start may
hold any frequency. Both are mended by solves where the model's own poles say that it is wanting.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import share_out
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.greedy.domain import INSETS, Ranges
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.training import Training
from fxprecond.steady.model.equations import spare_for
from fxprecond.transient.model.dynamics import MOST_GROWTH, Dynamics
from fxprecond.transient.model.run_errors import errors_of
from fxprecond.transient.offline.real_growth import RealGrowth

#: The random points of a trial, and the most corners.
_POINTS, _CORNERS = 24, 8
#: The start is tried over these shares of the duration, each in so many steps: a rough one has its
#: worst error early.
_SPANS, _STEPS = (1, 2.0**-6, 2.0**-12), 128
#: Its estimate is brought under the first share of the tolerance, and passes under the second.
_AIM, _PASS = 0.5, 0.75
#: The poles that are tried as places for a snapshot.
_POLES = 32
#: The larger answers that are tried for stability, before the basis grows by the factor.
_TRIES, _GROWTH = 6, 1.25


class TrialRuns:
    """Every public method is collective.

    Attributes:
        unstable: The points at which the last trial found the answer unstable.
        is_own: Whether the full system has a mode that grows, so that no model could be stable.
        tried: The number of its points.
        start_error: The worst estimate that it left in a run with no signal, if that is too large.
    """

    def __init__(self, growth: RealGrowth) -> None:
        self._growth, self._problem = growth, growth.contour.problem
        self._least, self.tried, self.start_error, self.is_own = 0, 0, 0.0, False
        self.unstable = np.zeros((0, len(self._problem.parameters)))

    def passing(self, training: Training, sizes: Sizes) -> Sizes | None:
        """Sizes that pass in time, or else the best there are; or None once the basis has grown."""
        growth, values, before = self._growth, self._points(training), self._growth.vectors
        growth.listen(values[:_CORNERS])
        sizes = growth.snapped(sizes if sizes.answer >= self._least else self._sizes(self._least))
        self.start_error = 0.0
        for switches in self._starts() if 0 < training.goal.tol < np.inf else []:
            sizes = self._serving_start(training, values, sizes, switches)
        if growth.vectors == before:
            sizes = self._stable(training, values, sizes)
        return sizes if growth.vectors == before else None

    def _points(self, training: Training) -> Array:
        problem, goal = self._problem, training.goal
        if not len(problem.parameters):
            return goal.training[:1]
        if not goal.random:
            return goal.training[:: len(goal.training) // (_POINTS + _CORNERS) + 1]
        corners = goal.training[:0]
        if (singular := training.state.singular) < len(INSETS):
            ranges = Ranges(problem.parameters, problem.coefficients, goal, _CORNERS)
            corners = ranges.corners(INSETS[singular])[
                : min(2 ** len(problem.parameters), _CORNERS)
            ]
        fresh = problem.timing.parts(training.draw(_POINTS, Stream.FRESH))[0]
        return np.vstack([corners, fresh])

    def _sizes(self, answer: int) -> Sizes:
        vectors = self._growth.vectors
        return self._growth.snapped(Sizes(answer, min(spare_for(answer), vectors - answer)))

    def _largest(self, training: Training) -> int:
        growth = self._growth
        is_whole = growth.vectors == growth.problem.size
        return min(growth.vectors if is_whole else growth.size, training.goal.max_size)

    def _may_grow(self, training: Training) -> bool:
        growth = self._growth
        has_room = growth.size < training.goal.max_size and growth.vectors < growth.problem.size
        return has_room and not training.interrupted()

    def _at_each(self, values: Array, sizes: Sizes, measure: Callable[[Dynamics], float]) -> Array:
        system, setting = self._growth.real_system(sizes), self._growth.setting()
        return share_out(
            self._problem.comm,
            lambda some: np.array([measure(Dynamics(system, setting, value)) for value in some]),
            values,
        )

    # The start.

    def _starts(self) -> list[Array]:
        """The channels of the runs in which no input varies.

        The inputs are at rest. Where a step would ring, the loads are also tried at zero: a string
        that is plucked by one is then let go.
        """
        contour, problem = self._growth.contour, self._problem
        if problem.timing.steady:
            return []
        found = [contour.switches[-1]] * int(contour.switches[-1, -1])
        held = problem.variables.inputs_in(" ".join(problem.laplace.lift.coefficients.texts))
        released = contour.rest * np.isin(problem.input_names, held)
        if self._growth.setting().rings and (released != contour.rest).any():
            found.append(np.append(released, 1))
        return found

    def _serving_start(
        self, training: Training, values: Array, sizes: Sizes, switches: Array
    ) -> Sizes:
        measure = partial(self._start_error, switches)
        tol, errors = training.goal.tol, self._at_each(values, sizes, measure)
        for value in values[np.argsort(-errors)][: (errors > _PASS * tol).sum(), None]:

            def passes(answer: int, value: Array = value) -> bool:
                return self._at_each(value, self._sizes(answer), measure)[0] <= _AIM * tol

            if passes(sizes.answer):
                continue
            failing = sizes.answer
            while not (is_served := passes(largest := self._largest(training))):
                failing = largest
                if not (self._may_grow(training) and self._add_for_start(value[0], switches)):
                    break
            tried = range(failing + 1, largest, largest // 32 + 1)
            answer = [*tried, largest][bisect_left(tried, True, key=passes)]
            self._least, sizes = answer, self._sizes(max(answer, sizes.answer))
            if not is_served:
                [error] = self._at_each(value, sizes, measure)
                self.start_error = max(self.start_error, float(error) * (error > tol))
                break
        return sizes

    @staticmethod
    def _start_error(switches: Array, dynamics: Dynamics) -> float:
        """The estimate of a run with these channels throughout. It is 0 if that fails."""
        system, worst, scale = dynamics.system, 0.0, 0.0
        signals = np.tile(switches, (_STEPS + 1, 1))
        for span in _SPANS:
            times = np.linspace(0, span * dynamics.setting.duration, _STEPS + 1)
            if (run := dynamics.run(system.size, times, signals)) is None:
                return 0.0
            found = errors_of(dynamics, run, np.zeros(len(system.outputs)))
            worst, scale = max(worst, found.field.max()), max(scale, found.scale)
            if dynamics.setting.rings and found.field[_STEPS // 2 :].max() > worst / 2:
                break  # what lasts is not worst early
        return worst / scale if scale else 0.0

    def _add_for_start(self, value: Array, switches: Array) -> bool:
        """Solve at the mirror images of the poles where the error is worst."""
        growth, contour = self._growth, self._growth.contour
        poles = self._poles(value, growth.vectors)[0]
        poles = poles[np.argsort(abs(poles))][:: len(poles) // _POLES + 1]
        shifts = contour.shift + abs(poles.real) + 1j * poles.imag
        if self._problem.timing.algebraic:  # the first instant is beyond all poles
            shifts = np.append(shifts, abs(shifts).max(initial=contour.top) * np.array([1e1, 1e3]))
        points = self._problem.timing.points(value, switches, shifts)
        # In time, an error lasts for about 1 / Re s, and the constant channel's transform is 1/s.
        weights = shifts.real / abs(shifts)
        errors = np.concatenate([solved.error for solved in growth.system().solve(points)])
        chosen = growth.agreed(np.argsort(-errors * weights)[: max(growth.vectors // 12, 3)])
        solutions = growth.solves.direct(points[chosen])
        return bool(len(chosen)) and growth.add_directions(points[chosen], solutions)

    def _poles(self, value: Array, size: int) -> tuple[Array, Array]:
        """Those in the upper half plane, and their modes' coefficients."""
        growth = self._growth
        try:
            motion = Dynamics(growth.real_system(), growth.setting(), value).motion(size)
            poles, modes = np.linalg.eig(motion.integrator.matrix)
            found = poles[poles.imag >= 0], motion.position.on_state @ modes[:, poles.imag >= 0]
        except np.linalg.LinAlgError:
            found = np.zeros(0), np.zeros((size, 0))
        return growth.agreed(found)

    # Stability.

    def _stable(self, training: Training, values: Array, sizes: Sizes) -> Sizes:
        growth, self.tried = self._growth, len(values)
        limit = _GROWTH * growth.vectors

        def failing(sizes: Sizes, some: Array) -> Array:
            return some[self._at_each(some, sizes, self._fails) > 0]

        suspects = failing(sizes, values)
        self.unstable = suspects[self._at_each(suspects, sizes, self._answer_fails) > 0]
        if not len(suspects):
            return sizes
        answers = np.linspace(sizes.answer, max(self._largest(training), sizes.answer), _TRIES + 1)
        for larger in map(self._sizes, np.unique(answers[1:].astype(int)).tolist()):
            if len(failing(larger, suspects[:2])) or len(failing(larger, values)):
                continue
            if training.estimate(training.hardest(), larger).passes or not self._may_grow(training):
                self.unstable = values[:0]
                return larger
        self.is_own = growth.vectors == growth.problem.size
        while growth.vectors < limit and self._may_grow(training):
            suspects = failing(growth.sizes, suspects)
            suspects = suspects if len(suspects) else failing(growth.sizes, values)
            if not (len(suspects) and self._add_for_stability(suspects[0])):
                break
        return sizes

    @staticmethod
    def _answer_fails(dynamics: Dynamics) -> bool:
        return not dynamics.is_stable(dynamics.system.size)

    def _fails(self, dynamics: Dynamics) -> bool:
        """The finer run must not either, or the estimate would have only P to go by."""
        system, is_sure = dynamics.system, self._problem.structure.is_definite
        return self._answer_fails(dynamics) or not (is_sure or dynamics.is_stable(system.vectors))

    def _add_for_stability(self, value: Array) -> bool:
        """A step of inverse iteration on each mode that grows, unless one is the system's own."""
        growth, problem, timing = self._growth, self._growth.problem, self._problem.timing
        points, directions = [], []
        for size in (growth.size, growth.vectors):
            poles, modes = self._poles(value, size)
            growing = np.flatnonzero(poles.real > MOST_GROWTH * growth.contour.shift / 2)
            for index in growing[np.argsort(-poles.real[growing])][: growth.vectors // 16 + 1]:
                pole, mode = poles[index], growth.basis[:, :size] @ modes[:, [index]]
                step = pole.real / 10
                here, there = timing.points(value, np.ones(timing.channels), pole + [0, step])
                # The difference of the operators is ``step`` times the mass, for either order.
                images = problem.operator.apply(np.array([here, there]), np.hstack([mode, mode]))
                better = growth.pool.solve(there[None], images[:, 1:] - images[:, :1])
                moved, length = blocks.column_norms(problem.comm, np.hstack([better - mode, mode]))
                if growth.agreed(moved < length / 10):
                    self.is_own = True
                    return False
                points.append(there)
                directions.append(better)
        return bool(points) and growth.add_directions(np.array(points), np.hstack(directions))
