"""``fx.validate``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error, check_number
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.binding import as_reduced, bound
from fxprecond.calls.kinds import kind_named, options_for
from fxprecond.calls.problem import Problem, problem_in
from fxprecond.calls.reduced_model import ReducedModel, model_in
from fxprecond.greedy.validation import Validation
from fxprecond.problem.full_problem import chosen_points


def validate(
    rom: ReducedModel,
    problem: Problem,
    points: int | Points = 100,
    *,
    solve: Callable[[dict[str, float]], Any] | None = None,
    times: ArrayLike | None = None,
    inputs: Any = None,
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
            noise, in turn, smoothed if the system rings.
        tol: The relative error to count against. Default: the model's.
        seed: Seeds the random points.
        ranks_per_factor: As in ``reduce``.
        petsc_options: A solver in place of MUMPS, for the full solves.
    """
    own = as_reduced(model_in(rom), problem_in(problem))
    model, kind = bound(rom, own), kind_named(own.kind)
    with collective(own.comm):
        tol = rom.report.tol if tol is None else check_number("tol", tol, 0, np.inf)
        if solve is not None and not callable(solve):
            raise Error(f"solve must be a function from a point to its solution; it is {solve!r}.")
        options = options_for(
            kind.validate, "model", model.usage, solve=solve, times=times, inputs=inputs
        )
    values = chosen_points(own, "points", points, seed, Stream.VALIDATION)
    solver = {"ranks_per_factor": ranks_per_factor, "petsc_options": petsc_options}
    with blas_threads():
        return kind.validate(model, own, values, tol, seed, solver, **options)
