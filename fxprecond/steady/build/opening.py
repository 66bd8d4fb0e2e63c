"""How a run of ``reduce`` starts: from nothing, or from an earlier model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra.pool import FactorPool
from fxprecond.model.contents import Contents, Lessons
from fxprecond.problem.problem import Problem
from fxprecond.greedy.goal import Goal
from fxprecond.steady.build.growth import Growth
from fxprecond.steady.build.record import Record
from fxprecond.steady.build.tuning import SPREAD


def begin(
    problem: Problem,
    pool: FactorPool,
    goal: Goal,
    earlier: Contents | None,
    growth_type: Callable[..., Growth] = Growth,
) -> tuple[Growth, Record]:
    """A model with its first factor, or with all that an earlier one had. Collective."""
    projection, choice = goal.projection, "as was asked"
    if projection == "auto" and _has_multipliers(problem):
        projection, choice = "preconditioned", "Galerkin's is not stable on a saddle point"
    spread = np.full(len(problem.outputs), SPREAD)
    record = Record(Lessons(extra=goal.training[:0]), [], spread, choice)
    settled = projection != "auto"
    if earlier is not None:
        _take_over(record, earlier)
        if not settled and earlier.lessons.settled:
            projection, settled = earlier.report.projection, True
            record.choice = "".join(earlier.report.choices[:1]).partition("; ")[2]
    if not settled:
        record.choice = "the other has not been needed"
    record.lessons = replace(record.lessons, settled=settled)
    growth = growth_type(problem, pool, goal.seed, galerkin=projection != "preconditioned")
    if earlier is not None:
        assert earlier.basis is not None
        factors = problem.parameters.to_values(earlier.report.factors)[0]
        # A model with no spare vectors needed more factors than this one will.
        wanted = len(factors) if earlier.system.sketched is not None else 1
        growth.restore(earlier.basis, earlier.snapshots, factors[:wanted])
    if not len(growth.factors):
        offsets = problem.parameters.to_unit(goal.training) - 0.5
        growth.begin(goal.training[[np.linalg.norm(offsets, axis=1).argmin()]])
    return growth, record


def _take_over(record: Record, earlier: Contents) -> None:
    report, lessons = earlier.report, earlier.lessons
    record.history = list(report.history)
    if report.reason == "interrupted":
        record.lessons = lessons
        del record.history[-1:]  # its last sweep is made again
        if earlier.system.sketched is not None:
            record.spread = earlier.spread
    else:
        record.lessons = replace(record.lessons, draws=lessons.draws)
        record.least_size = earlier.system.size


def _has_multipliers(problem: Problem) -> bool:
    """Whether some unknown has no diagonal entry in any term, as pressures have none."""
    total = np.zeros(len(problem.space.numbering))
    for term in problem.operator.terms:
        diagonal = term.getDiagonal()
        total += abs(diagonal.array_r)
        diagonal.destroy()
    return bool(problem.comm.allreduce(int((total == 0).sum())))
