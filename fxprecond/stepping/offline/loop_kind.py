"""The stepping ``Kind``: how its models are built, validated and matched to a problem."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_number, warn
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.validation import ValidationInTime
from fxprecond.model.signals import Inputs, checked_times
from fxprecond.stepping.model.loop_model import LoopModel
from fxprecond.stepping.offline.loop_builder import LoopBuilder
from fxprecond.stepping.offline.loop_comparison import compared
from fxprecond.stepping.offline.run_domain import schedule_of, with_codes
from fxprecond.stepping.problem.full_loop import FullStep, full_steps, given_steps
from fxprecond.stepping.problem.loop_problem import LoopProblem

#: Each point is a whole run, reduced or full.
DEFAULTS: Mapping[str, int] = {"max_size": 150, "training": 48, "checks": 5}


@contextmanager
def builder(
    problem: LoopProblem,
    goal: Goal,
    earlier: LoopModel | None,
    solver: Mapping[str, Any],
    *,
    projection: str | None = None,
    duration: float | None = None,
    max_frequency: float | None = None,
) -> Iterator[LoopBuilder]:
    if earlier is not None:
        duration = earlier.duration if duration is None else duration
        max_frequency = earlier.max_frequency if max_frequency is None else max_frequency
    with collective(problem.comm):
        if duration is None or (problem.input_names and max_frequency is None):
            raise Error(
                "A time loop needs duration= to be reduced: the length of its longest run. With "
                "inputs it also needs max_frequency=: the highest frequency that matters in their "
                "signals, in cycles for each unit of time."
            )
        duration, frequency = check_number("duration", duration, 1e-100, 1e100), None
        if problem.input_names:
            frequency = check_number("max_frequency", max_frequency, 1e-100, 1e100)
        problem.scheme.grid(0, duration)
    check_same(problem.comm, "durations or frequencies", repr((duration, frequency)))
    with problem.newton(solver) as newton:
        yield LoopBuilder(problem, newton, goal, (duration, frequency), earlier, projection)


def validate(
    model: LoopModel,
    problem: LoopProblem,
    values: Array,
    tol: float,
    seed: int,
    solver: Mapping[str, Any],
    *,
    solve: Callable[..., Iterable[Any]] | None = None,
    times: ArrayLike | None = None,
    inputs: Inputs | None = None,
) -> ValidationInTime:
    system, scheme = model.system, model.system.scheme
    with collective(problem.comm):
        instants = scheme.grid(0, model.duration) if times is None else checked_times(times)
    check_same(problem.comm, "times", instants)
    if inputs is None:
        points = with_codes(values, scheme.inputs, seed, Stream.VALIDATION)
        schedule = schedule_of(scheme, points, instants, model.max_frequency)
    else:
        schedule = problem.schedule(values, instants, inputs)
    own = problem.between(scheme.between(*schedule.grid[[0, -1]]))
    accuracy = float(np.clip(1e-4 * tol, 1e-11, 1e-7))
    with problem.newton(solver) as newton:

        def truth(index: int) -> Iterator[FullStep]:
            run = schedule[index : index + 1]
            if solve is None:
                return full_steps(own, newton, run, accuracy)
            point = dict(zip(problem.parameters.names, run.values[0].tolist(), strict=True))
            signals = dict(zip(problem.input_names, run.signals[0].T, strict=True))
            with collective(problem.comm):
                solutions = iter(solve(point, signals) if signals else solve(point))
            return given_steps(own, run, solutions)

        basis = model.contents.vectors(model.vectors)
        found = compared(own, system, basis, schedule, truth, tol, accuracy).validation
    limits = np.maximum(10 * found.relative_estimate, max(tol if tol < np.inf else 0, 1e-9))
    if solve is not None and (apart := found.relative_error > limits).any():
        warn(
            f"Your loop differs from the model by up to {found.relative_error.max():.2g}, far more "
            f"than the estimate, in {apart.sum()} of {len(apart)} runs. If fx.validate without "
            "solve= finds no fault, the problem is not your script's: look in problem.notes for "
            "data that your loop changes and that were frozen, and see that time= holds the end "
            "of each step, and that your loop starts afresh."
        )
    return found


def difference(model: LoopModel, problem: LoopProblem) -> str | None:
    if model.input_names != problem.input_names:
        return (
            f"its inputs were {list(model.input_names)}, and these are {list(problem.input_names)}"
        )
    if model.step != problem.step:
        return f"its step was {model.step:g}, and this one's is {problem.step:g}"
    theirs, ours = model.contents.fingerprint, problem.fingerprint(model.contents.snapshots[0])
    slack = max(1e-8, 10 * problem.interpolation_error)
    if theirs.shape != ours.shape or (abs(theirs - ours) > slack * theirs[:, 2:]).any():
        return "their forms, data, boundary values, updates or starts differ"
    return None
