"""``fx.reduce``: its arguments, its checkpoints, and what it says at the end."""

import numbers
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error, check_count, check_number
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath, check_writable
from fxprecond.base.threads import blas_threads
from fxprecond.model.contents import Contents, Lessons
from fxprecond.model.reduced_model import ReducedModel
from fxprecond.model.report import REASONS, Report, Step
from fxprecond.problem.chosen_points import chosen_points
from fxprecond.problem.problem import Problem, checked_problem
from fxprecond.reduction.binding import contents_for, make_model
from fxprecond.reduction.growth import Growth
from fxprecond.reduction.interrupts import interrupts
from fxprecond.reduction.search import Goal, Search

#: A model whose last check found the estimate out by more than this factor says so ever after.
_DOUBTFUL = 3.0
_MENDS = {
    "max_size": "Raise max_size, with start= to go on from this model, or narrow the ranges.",
    "round-off": "Raise tol. If it is far above 1e-12, the unknowns may differ too much in size: "
    "rescale them, or weight them in product=.",
    "check": "Allow more memory= for factorizations, use exact ones, or narrow the ranges.",
    "interrupted": "The model is usable. Give it as start= to go on.",
}


def reduce(
    problem: Problem,
    tol: float = 1e-4,
    *,
    max_size: int = 200,
    training: int | Points = 3000,
    seed: int = 0,
    checks: int = 20,
    memory: float | str | None = None,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
    start: ReducedModel | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[Step], object] | None = None,
) -> ReducedModel:
    """Build a basis U and a preconditioner P so that ``‖P(ξ)(b − A u_r)‖_X ≤ tol ‖u_r‖_X``.

    A greedy solves in full where this estimate is worst. It keeps the factorizations that P needs
    for the estimate to be close to the true error, and stops only when full solves at fresh
    points agree. Ctrl-C or SIGTERM returns the model reached so far. Collective.

    Args:
        problem: From ``from_forms`` or ``from_matrices``.
        tol: The bound on the estimated relative error at the training points. 0 runs to
            ``max_size``.
        max_size: The most basis vectors.
        training: A count of random points, or your own points. Checks then use yours too.
        seed: Seeds every random choice.
        checks: Full solves in each check. 0 takes the estimate at its word.
        memory: The budget for factorizations over all ranks, in bytes or as in ``"4GB"``.
            Default: half of the memory.
        ranks_per_factor: How many ranks share one factorization. Default: as few as fit it.
        petsc_options: A preconditioner in place of exact factors, such as
            ``{"pc_type": "gamg"}``. Full solves are then iterative.
        start: A model of this problem to resume, or to extend to a lower ``tol``.
        checkpoint: A file that always holds the latest model.
        progress: Called on every rank after each sweep, with ``report.history``'s newest entry.

    Warns:
        AccuracyWarning: If ``tol`` was missed, or the estimate is in doubt.
    """
    began = time.monotonic()
    checked_problem(problem)
    goal = _goal(problem, tol, max_size, training, seed, checks)
    if progress is not None and not callable(progress):
        raise Error(f"progress must be a function of one step, such as print; it is {progress!r}.")
    earlier = None if start is None else contents_for(start, problem)
    if start is not None and start.size > goal.max_size:
        raise Error(
            f"The model given as start= has {start.size} basis vectors, more than "
            f"max_size={goal.max_size}. Raise max_size, or use its truncate method."
        )
    if checkpoint is not None:
        with collective(problem.comm):
            if problem.comm.rank == 0:
                check_writable(checkpoint)

    def on_sweep(search: Search) -> None:
        if checkpoint is not None:
            _model(search, "interrupted").save(checkpoint)
        tell(search)

    def tell(search: Search) -> None:
        with collective(problem.comm):
            if progress is not None:
                progress(search.history[-1])

    with (
        blas_threads(),
        interrupts(problem.comm) as interrupted,
        FactorPool(
            problem.operator,
            memory=memory,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
        ) as pool,
    ):
        growth = Growth(problem, pool, goal.seed)
        lessons, history = _begin(growth, goal, earlier)
        search = Search(growth, goal, lessons, history, began, on_sweep, tell, interrupted)
        rom = _model(search, search.run())
        if checkpoint is not None:
            rom.save(checkpoint)
    for message in _shortfalls(rom):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return rom


def _goal(
    problem: Problem, tol: float, max_size: int, training: int | Points, seed: int, checks: int
) -> Goal:
    values = chosen_points(problem, "training", training, seed, Stream.TRAINING)
    with collective(problem.comm):
        goal = Goal(
            tol=check_number("tol", tol, 0, 1),
            max_size=check_count("max_size", max_size),
            training=values,
            random=isinstance(training, numbers.Number),
            checks=check_count("checks", checks, 0),
            seed=check_count("seed", seed, 0),
        )
        if (outside := problem.parameters.outside(values)).any():
            raise Error(
                f"The training point {problem.parameters.describe(values[outside][0])} is outside "
                f"the ranges ({problem.parameters.exceeded(values)}). Widen them, or leave it out."
            )
        for coefficients in problem.coefficients:
            coefficients(values)
    check_same(problem.comm, "options", [goal.tol, goal.max_size, goal.checks, goal.seed])
    return goal


def _begin(
    growth: Growth, goal: Goal, earlier: tuple[Contents, Array] | None
) -> tuple[Lessons, list[Step]]:
    """Give ``growth`` its first factorization, or all that an earlier model had."""
    lessons, history = Lessons(extra=goal.training[:0]), []
    if earlier is not None:
        contents, basis = earlier
        report, parameters = contents.report, growth.problem.parameters
        points = (parameters.to_values(each)[0] for each in (report.snapshots, report.factors))
        growth.restore(basis, *points)
        history = list(report.history)
        if report.reason == "interrupted":
            lessons, history = contents.lessons, history[:-1]  # its last sweep is made again
        else:
            lessons = replace(lessons, draws=contents.lessons.draws)
    if not len(growth.factors):
        growth.add_snapshots(goal.training[:1], keep=np.ones(1, bool))
    return lessons, history


def _model(search: Search, reason: str) -> ReducedModel:
    growth, verdict = search.growth, search.verdict
    problem = growth.problem
    report = Report(
        tol=search.goal.tol,
        reason=reason,
        history=tuple(search.history),
        snapshots=problem.parameters.to_points(growth.snapshots),
        factors=problem.parameters.to_points(growth.factors),
        check=verdict.check if verdict else None,
        notes=problem.notes,
        doubts=tuple(_doubts(search, reason)),
    )
    spread = verdict.spread if verdict else None
    return make_model(
        problem, growth.system, growth.basis, report, spread=spread, lessons=search.lessons
    )


def _doubts(search: Search, reason: str) -> list[str]:
    doubts = []
    if reason == "interrupted":
        doubts.append(
            "This model's run was interrupted, so its error estimate is unchecked and may be too "
            "small. Resume the run, or validate the model."
        )
    check, factors = search.verdict.check if search.verdict else None, len(search.growth.factors)
    low, high = (check.lowest_effectivity, check.highest_effectivity) if check else (1.0, 1.0)
    if low < 1 / _DOUBTFUL or high > _DOUBTFUL:
        doubts.append(
            f"This model's error estimate is unreliable: in its last check it was {low:.2g} to "
            f"{high:.2g} times the true error, with {factors} factorization(s). {_MENDS['check']}"
        )
    elif search.misfit > 1 - 1 / _DOUBTFUL and reason != "interrupted":
        doubts.append(
            f"This model's error estimate may be unreliable in parts of the ranges, where its "
            f"{factors} factorization(s) do not approximate the inverse. {_MENDS['check']}"
        )
    hidden = search.growth.problem.interpolation_error
    if hidden > 0.3 * (search.goal.tol or search.history[-1].estimate):
        doubts.append(
            f"Interpolating coefficients that are not affine adds a relative error of about "
            f"{hidden:.2g}, which the estimate leaves out. Lower interpolation_tol in from_forms."
        )
    return doubts


def _shortfalls(rom: ReducedModel) -> list[str]:
    report = rom.report
    as_asked = report.converged or (report.tol == 0 and report.reason == "max_size")
    if as_asked:
        return list(report.doubts)
    checked = f", and the worst true error {report.check.worst_error:.2g}" if report.check else ""
    missed = (
        f"The tolerance {report.tol:g} was not reached: {REASONS[report.reason]}. With "
        f"{rom.size} basis vectors, the worst estimate is {report.history[-1].estimate:.2g}"
        f"{checked}. {_MENDS[report.reason]}"
    )
    return [missed, *report.doubts]
