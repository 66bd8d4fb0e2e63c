"""``fx.reduce``."""

import time
import warnings
from collections.abc import Callable, Mapping

from fxprecond.algebra.collective import collective
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath, check_writable
from fxprecond.base.threads import blas_threads
from fxprecond.calls.binding import contents_for
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.greedy.goal import DEFAULT_SIZE, DEFAULT_TOL, checked_goal
from fxprecond.greedy.interrupts import interrupts
from fxprecond.greedy.loop import Listeners, Search
from fxprecond.greedy.progress_bar import listening
from fxprecond.greedy.reporting import warnings_of
from fxprecond.model.report import Step
from fxprecond.problem.problem import Problem, checked_problem
from fxprecond.transient.build.time_plan import plan_for


def reduce(
    problem: Problem,
    tol: float = DEFAULT_TOL,
    *,
    output_tol: Mapping[str, float] | None = None,
    projection: str = "auto",
    duration: float | None = None,
    max_frequency: float | None = None,
    max_size: int = DEFAULT_SIZE,
    training: int | Points = 3000,
    seed: int = 0,
    checks: int = 20,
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
        problem: From ``from_forms`` or ``from_matrices``.
        tol: The bound on the estimated error at the training points, relative to the solution
            less any fixed offset. 0 runs to ``max_size``.
        output_tol: Bounds on the absolute errors of outputs, by name. If ``tol`` is not given
            too, nothing is asked of the field.
        projection: ``"galerkin"`` or ``"preconditioned"``, in place of the automatic choice.
        duration: For a problem in time, the longest run that the model must serve.
        max_frequency: For a problem in time, the highest frequency that matters in its signals, in
            cycles for each unit of time.
        max_size: The most basis vectors in an answer. The estimate has a quarter more. In time,
            the default is twice as many.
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
    began = time.monotonic()
    checked_problem(problem, may_be_in_time=True)
    goal = checked_goal(
        problem,
        tol=tol,
        output_tol=output_tol,
        max_size=max_size,
        training=training,
        seed=seed,
        checks=checks,
        projection=projection,
    )
    plan = plan_for(problem, goal, duration, max_frequency)
    with collective(problem.comm):
        audience = listening(progress, goal.tol, goal.max_size)
    earlier = None if start is None else contents_for(start, problem)[0]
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
            plan.model(search, "interrupted").save(checkpoint)
        tell(search)

    def tell(search: Search) -> None:
        with collective(problem.comm):
            listener(search.record.history[-1])

    with (
        blas_threads(),
        audience as listener,
        interrupts(problem.comm) as interrupted,
        FactorPool(
            plan.problem.operator,
            memory=memory,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
            lean=True,
        ) as pool,
    ):
        search = Search(plan.training(pool, earlier), began, Listeners(on_sweep, tell, interrupted))
        reason = search.run()
        pool.release()
        rom = plan.model(search, reason)
        if checkpoint is not None:
            rom.save(checkpoint)
    for warning in warnings_of(rom):
        warnings.warn(warning, stacklevel=2)
    return rom
