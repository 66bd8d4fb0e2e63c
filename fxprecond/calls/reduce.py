"""``fx.reduce``."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error, check_choice, warn
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath, check_writable
from fxprecond.base.threads import blas_threads
from fxprecond.calls.binding import as_reduced, bound
from fxprecond.calls.kinds import kind_named, options_for
from fxprecond.calls.problem import Problem, problem_in
from fxprecond.calls.reduced_model import ReducedModel, model_in
from fxprecond.calls.transfer import save_together
from fxprecond.greedy.goal import DEFAULT_TOL, Default, checked_goal
from fxprecond.greedy.interrupts import interrupts
from fxprecond.greedy.loop import Greedy
from fxprecond.greedy.progress_bar import listening
from fxprecond.greedy.reporting import warnings_of
from fxprecond.model.report import PROJECTIONS, Step

_MAX_SIZE, _TRAINING, _CHECKS = Default(200), Default(3000), Default(20)


def reduce(
    problem: Problem,
    tol: float = DEFAULT_TOL,
    *,
    output_tol: Mapping[str, float] | None = None,
    projection: str = "auto",
    duration: float | None = None,
    max_frequency: float | None = None,
    max_size: int = _MAX_SIZE,
    training: int | Points = _TRAINING,
    seed: int = 0,
    checks: int = _CHECKS,
    memory: float | str | None = None,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
    start: ReducedModel | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[Step], object] | bool | None = None,
) -> ReducedModel:
    """Build a reduced model whose error is under ``tol``, with an estimate close to that error.

    A greedy solves in full where the estimate is worst. It takes the projection and the
    factorizations that measurably help, and stops only when full solves at fresh points agree.
    Ctrl-C or SIGTERM returns the model reached so far. Collective.

    Args:
        problem: From ``from_forms``, ``from_residual`` or another of their like.
        tol: The bound on the estimated error at the training points, relative to the solution
            less any fixed offset. 0 runs to ``max_size``.
        output_tol: Bounds on the absolute errors of outputs, by name. If ``tol`` is not given
            too, nothing is asked of the field.
        projection: ``"galerkin"`` or ``"preconditioned"``, in place of the automatic choice.
        duration: For a problem in time, the longest run that the model must serve.
        max_frequency: For a problem in time, the highest frequency that matters in its signals, in
            cycles for each unit of time. With no inputs, leave it out.
        max_size: The most basis vectors in an answer. The estimate has some more. Its default, and
            those of ``training`` and ``checks``, depend on the kind of problem.
        training: A count of random points, or your own points. Checks then use yours too.
        seed: Seeds every random choice.
        checks: Full solves in each check. 0 takes the estimate at its word.
        memory: The budget over all ranks for the operator, the basis, the factors and work
            vectors, in bytes or as in ``"4GB"``. Default: 70% of the memory, and 50% for factors.
        ranks_per_factor: How many ranks share one factorization. Default: as few as fit it.
        petsc_options: A preconditioner in place of exact factors, such as
            ``{"pc_type": "gamg"}``. Full solves are then iterative.
        start: A model of this problem to resume, or to extend to a lower ``tol``.
        checkpoint: A file that always holds the latest model.
        progress: Called on every rank after each sweep, with ``report.history``'s newest entry.
            By default a long run shows a bar in a terminal or a notebook; False shows none.

    Warns:
        AccuracyWarning: If ``tol`` was missed, or the estimate is in doubt.
        UserWarning: If a query is not much quicker than a full solve.
    """
    began, own = time.monotonic(), problem_in(problem)
    own = own if start is None else as_reduced(model_in(start), own)
    kind = kind_named(own.kind)
    counts: dict[str, Any] = {"max_size": max_size, "training": training, "checks": checks}
    counts |= {name: n for name, n in kind.DEFAULTS.items() if isinstance(counts[name], Default)}
    goal = checked_goal(own, tol=tol, output_tol=output_tol, seed=seed, **counts)
    with collective(own.comm):
        check_choice("projection", projection, ("auto", *PROJECTIONS))
        options = options_for(
            kind.builder,
            "problem",
            own.usage,
            projection=None if projection == "auto" else projection,
            duration=duration,
            max_frequency=max_frequency,
        )
        audience = listening(progress, goal.tol, goal.max_size)
        if checkpoint is not None and own.comm.rank == 0:
            check_writable(checkpoint)
    check_same(own.comm, "options", projection)
    earlier = None if start is None else bound(start, own)
    if earlier is not None and earlier.size > goal.max_size:
        raise Error(
            f"The model given as start= has {earlier.size} basis vectors, more than "
            f"max_size={goal.max_size}. Raise max_size, or use its truncate method."
        )

    def tell(step: Step) -> None:
        with collective(own.comm):
            listener(step)

    save = None if checkpoint is None else partial(save_together, checkpoint)
    solver = {
        "memory": memory,
        "ranks_per_factor": ranks_per_factor,
        "petsc_options": petsc_options,
    }
    with (
        blas_threads(),
        audience as listener,
        interrupts(own.comm) as interrupted,
        kind.builder(own, goal, earlier, solver, **options) as builder,
    ):
        hooks: dict[str, Any] = {"interrupted": interrupted, "on_step": tell, "checkpoint": save}
        model = Greedy(own, builder, goal, earlier, began=began, **hooks).run()
        if save is not None:
            save(model)
    for warning in warnings_of(model):
        warn(str(warning), type(warning))
    return ReducedModel(model)
