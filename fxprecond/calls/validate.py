"""``fx.validate``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra.collective import collective
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error, check_number
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.binding import contents_for
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.greedy.validation import Validation, against_script, compare
from fxprecond.problem.chosen_points import chosen_points
from fxprecond.problem.problem import Problem
from fxprecond.steady.build.full_solves import FullSolves
from fxprecond.transient.build.time_validation import validate_in_time
from fxprecond.transient.model.signals import Inputs
from fxprecond.transient.problem.transient_problem import TransientProblem


def validate(
    rom: ReducedModel,
    problem: Problem,
    points: int | Points = 100,
    *,
    solve: Callable[[dict[str, float]], Any] | None = None,
    times: ArrayLike | None = None,
    inputs: Inputs | None = None,
    tol: float | None = None,
    seed: int = 0,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
) -> Validation:
    """Compare a model with full solves. Collective.

    Args:
        rom: The model, with its basis.
        problem: The problem that it was reduced from.
        points: A count of random points, which the model has never seen, or your own points.
        solve: Your own script, as the truth: it takes a point, and returns its solution in the
            form of ``problem.solve``'s. Only this finds a problem that differs from your script.
        times: For a model in time, those of the runs. Default: equal steps over its duration.
        inputs: Their signals, as for ``rom.simulate``. Default: random steps, pulses, chirps and
            noise, in turn, smoothed if the problem is of second order.
        tol: The relative error to count against. Default: the model's.
        seed: Seeds the random points.
        ranks_per_factor: As in ``reduce``.
        petsc_options: A solver in place of MUMPS, for the full solves.
    """
    contents, _ = contents_for(rom, problem)
    assert contents.basis is not None
    with collective(problem.comm):
        tol = contents.report.tol if tol is None else check_number("tol", tol, 0, np.inf)
        if solve is not None and not callable(solve):
            raise Error(f"solve must be a function from a point to its solution; it is {solve!r}.")
    values = chosen_points(problem, "points", points, seed, Stream.VALIDATION)
    if isinstance(problem, TransientProblem):
        if solve is not None:
            raise Error("solve= is for steady problems. Compare your time loop with rom.simulate.")
        with blas_threads():
            return validate_in_time(
                contents,
                problem,
                values,
                times,
                inputs,
                tol=tol,
                seed=seed,
                petsc_options=petsc_options,
            )
    if times is not None or inputs is not None:
        raise Error("times= and inputs= are for a model in time, and this one is steady.")
    if solve is not None:
        return against_script(problem, contents, values, tol, solve)
    with (
        blas_threads(),
        FactorPool(
            problem.operator,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
            lean=True,
        ) as pool,
    ):
        solves = FullSolves(problem, pool)
        return compare(solves, contents.system, contents.spread, contents.basis, values, tol)
