"""The part of ``from_residual`` and ``from_forms`` that takes a script's time loop."""

from typing import Any

from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error
from fxprecond.calls.problem import Problem
from fxprecond.stepping.forms.linear_loop import as_residual
from fxprecond.stepping.forms.loop_script import LoopArguments, loop_forms
from fxprecond.stepping.problem.loop_problem import LoopProblem


def loop_problem(
    F: Any, u: Any, bcs: Any, loop: LoopArguments, petsc_options: Options | None, **options: Any
) -> Problem:
    problem = LoopProblem(loop_forms(F, u, bcs, loop, **options))
    if options["product"] is None:
        problem.balance(petsc_options)
    return Problem(problem)


def linear_loop_problem(previous: Any, step: Any, time: Any, **options: Any) -> Problem:
    """The ``options`` are ``from_forms``'s other arguments."""
    if options.pop("time_derivatives") is not None:
        raise Error(
            "time_derivatives= and previous=, step= and time= are two ways in time. Give the first "
            "for a linear equation with no scheme in its forms, or the others for your own loop."
        )
    del options["entity_maps"]  # forms on several meshes are refused with their reason
    loop = LoopArguments(previous, step, time, options.pop("inputs"), options.pop("initial"))
    own = as_residual(options.pop("a"), options.pop("L"), loop, options.pop("outputs"))
    return loop_problem(**own, **options)
