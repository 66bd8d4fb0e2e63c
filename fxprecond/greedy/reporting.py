"""What ``reduce`` says of its model: the report, its doubts, its cost and its warnings."""

import time

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.errors import AccuracyWarning
from fxprecond.calls.binding import make_model
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.greedy.domain import rim_notes
from fxprecond.greedy.loop import Search
from fxprecond.model.answer import answer
from fxprecond.model.report import REASONS, Cost, Report
from fxprecond.steady.build.growth import Growth

#: A model whose estimate was found out by more than this factor says so ever after.
_DOUBTFUL = 3.0
#: A query should be this many times quicker than a full solve.
_WORTHWHILE = 5
#: A smaller model answers in microseconds whatever the clock says on a busy machine.
_SMALL = 48
_MENDS = {
    "max_size": "Raise max_size, with start= to go on from this model, or narrow the ranges.",
    "round-off": "Raise tol. If it is far above 1e-12, the unknowns may differ too much in size: "
    "rescale them, or weight them in product=.",
    "check": "Allow more memory= for factorizations, use exact ones, or narrow the ranges.",
    "interrupted": "The model is usable. Give it as start= to go on.",
}


def model_of(search: Search, reason: str) -> ReducedModel:
    """The model as it stands. Collective."""
    growth, goal, system, record = search.growth, search.goal, search.system, search.record
    problem = growth.problem
    if reason == "tolerance" and not system.spare and _penalty_rows(growth):
        reason = "round-off"  # such a norm cannot tell one solution from another
    projection = "galerkin" if growth.is_galerkin else "preconditioned"
    report = Report(
        tol=goal.tol,
        output_tol=goal.output_tol,
        reason=reason,
        history=tuple(record.history),
        snapshots=problem.parameters.to_points(growth.snapshots[: system.size]),
        factors=problem.parameters.to_points(growth.factors),
        projection=projection,
        choices=(
            f"projection: {projection}; {record.choice}",
            f"estimate: from {system.spare} spare vector(s) and {len(growth.factors)} factor(s)",
            *growth.pool.notes,
            *rim_notes(record.lessons.singular),
        ),
        cost=None if reason == "interrupted" else _cost(search),
        check=search.verdict.check if search.verdict else None,
        notes=problem.notes,
        doubts=tuple(_doubts(search, reason)),
    )
    return make_model(
        problem,
        system,
        growth.basis[:, : system.vectors],
        report,
        spread=record.spread,
        lessons=record.lessons,
        snapshots=growth.snapshots[: system.vectors],
    )


def _cost(search: Search) -> Cost | None:
    growth, values, times = (
        search.growth,
        np.resize(search.goal.training, (64, search.goal.training.shape[1])),
        [],
    )
    if growth.solves.seconds == np.inf:  # a resumed run that had nothing left to solve
        return None
    for _ in range(3):
        began = time.monotonic()
        answer(search.system, search.record.spread, values)
        times.append((time.monotonic() - began) / len(values))
    return growth.agreed(Cost(search.seconds, growth.solves.seconds, min(times)))


def _doubts(search: Search, reason: str) -> list[str]:
    doubts = []
    if reason == "interrupted" and search.verdict is None:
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
    elif search.flaw > _DOUBTFUL and reason != "interrupted":
        doubts.append(
            f"This model's error estimate may be unreliable in parts of the ranges, where its "
            f"{factors} factorization(s) do not approximate the inverse. {_MENDS['check']}"
        )
    hidden, tol = search.growth.problem.interpolation_error, search.goal.tol
    if hidden > 0.3 * (tol if 0 < tol < np.inf else search.record.history[-1].estimate):
        doubts.append(
            f"Interpolating coefficients that are not affine adds a relative error of about "
            f"{hidden:.2g}, which the estimate leaves out. Lower interpolation_tol in from_forms."
        )
    if rows := _penalty_rows(search.growth):
        doubts.append(
            f"{rows:,} row(s) with huge diagonal entries, as of a penalty, make up nearly all of "
            "the norm. So the tolerance and the error estimate say nothing about the other "
            "unknowns. Give product= a matrix without the penalty, or leave it out."
        )
    return doubts


def _penalty_rows(growth: Growth) -> int:
    """How many rows of the norm are far heavier than most, if the others hardly count."""
    problem, first = growth.problem, growth.basis[:, :1]
    diagonal = problem.product.getDiagonal()
    logarithms = np.log10(abs(diagonal.array_r))
    diagonal.destroy()
    heavy = logarithms > 3 + blocks.total(problem.comm, logarithms.sum()) / problem.size
    is_hidden = (problem.norms(first * ~heavy[:, None]) < 0.01).any()
    return problem.comm.allreduce(int(heavy.sum())) if is_hidden else 0


def warnings_of(rom: ReducedModel) -> list[Warning]:
    """What the user must hear at the end of a run."""
    report, cost = rom.report, rom.report.cost
    found: list[Warning] = [AccuracyWarning(doubt) for doubt in report.doubts]
    if not report.converged and (report.tol, report.reason) != (0, "max_size"):
        check = report.check
        checked = f", and the worst true error {check.worst_error:.2g}" if check else ""
        missed = (
            f"The tolerance {report.goal.removeprefix('tol=')} was not reached: "
            f"{REASONS[report.reason]}. With {rom.size} basis vectors, the worst estimate is "
            f"{report.history[-1].estimate:.2g}{checked}. {_MENDS[report.reason]}"
        )
        found.insert(0, AccuracyWarning(missed))
    if cost and rom.size >= _SMALL and _WORTHWHILE * cost.query > cost.full_solve:
        found.append(
            UserWarning(
                f"This model is not much quicker than the problem itself: {cost}. Raise tol, "
                "narrow the ranges, or use problem.solve."
            )
        )
    return found
