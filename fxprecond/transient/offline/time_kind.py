"""The ``Kind`` in time: how its models are built, validated and matched to a problem."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.errors import Error, check_number
from fxprecond.greedy.goal import Goal
from fxprecond.steady.offline import steady_kind
from fxprecond.transient.model.transient_model import TransientModel
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.real_growth import RealGrowth
from fxprecond.transient.offline.time_builder import ContourDomain, TimeBuilder
from fxprecond.transient.offline.time_validation import check_same_start, validate
from fxprecond.transient.problem.transient_problem import TransientProblem, no_steady_state

__all__ = ["DEFAULTS", "builder", "difference", "validate"]

DEFAULTS: Mapping[str, int] = {"max_size": 400}


@contextmanager
def builder(
    problem: TransientProblem,
    goal: Goal,
    earlier: TransientModel | None,
    solver: Mapping[str, Any],
    *,
    projection: str = "galerkin",
    duration: float | None = None,
    max_frequency: float | None = None,
) -> Iterator[TimeBuilder]:
    with collective(problem.comm):
        band = _checked_band(problem, goal, projection, duration, max_frequency)
    check_same(problem.comm, "durations or frequencies", band)
    domain = ContourDomain.of(Contour(problem, *band), goal)
    with FactorPool(problem.laplace.operator, **solver, lean=True) as pool:
        if earlier is not None:
            check_same_start(earlier, problem)
        elif problem.timing.steady:
            values, switches, _ = problem.timing.parts(domain.training[:1])
            try:
                pool.solve(problem.timing.points(values, switches, 0))
            except SingularError:
                raise no_steady_state() from None
        growth = RealGrowth(domain.contour, pool, goal.seed)
        yield TimeBuilder(growth, goal, domain, earlier)


def _checked_band(
    problem: TransientProblem,
    goal: Goal,
    projection: str,
    duration: float | None,
    max_frequency: float | None,
) -> list[float]:
    if duration is None or (max_frequency is None and problem.input_names):
        raise Error(
            "A problem in time needs duration= and max_frequency= to be reduced: the longest "
            "run, and the highest frequency that matters in its signals, in cycles for each "
            "unit of time. For features that last t, that is about 1 / t."
        )
    if goal.output_tol:
        raise Error(
            "output_tol is an absolute error, and in time that grows with the signals, which "
            "the model does not know. Give tol, and read run.output_errors."
        )
    if projection == "preconditioned":
        raise Error("A model in time needs Galerkin's projection. Leave projection= out.")
    span = check_number("duration", duration, 1e-100, 1e100)
    # With no signal there is only the start, which is served whatever its frequencies.
    top = 1 / span if max_frequency is None else max_frequency
    return [span, check_number("max_frequency", top, 1e-100, 1e100)]


def difference(model: TransientModel, problem: TransientProblem) -> str | None:
    theirs, ours = model.setting.timing, problem.timing
    if (theirs.inputs, theirs.steady) != (ours.inputs, ours.steady):
        return "its inputs or its start differ"
    return steady_kind.difference(model.stationary, problem.laplace)
