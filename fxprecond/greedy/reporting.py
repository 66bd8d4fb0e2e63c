"""What ``reduce`` says of its model: the report, its doubts, its cost and its warnings."""

import timeit
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.base.errors import AccuracyWarning
from fxprecond.greedy.domain import INSETS
from fxprecond.greedy.estimates import Sizes
from fxprecond.greedy.protocols import Builder
from fxprecond.greedy.training import Training
from fxprecond.model.contents import Contents, Model
from fxprecond.model.report import REASONS, Check, Cost, Report, Step
from fxprecond.problem.full_problem import FullProblem

#: A model whose estimate was found out by more than this factor says so ever after.
DOUBTFUL = 3.0
#: A query should be this many times quicker than a full solve.
_WORTHWHILE = 5
#: A smaller model answers in microseconds whatever the clock says on a busy machine.
_SMALL = 48
MENDS = {
    "max_size": "Raise max_size, with start= to go on from this model, or narrow the ranges.",
    "round-off": "Raise tol. If it is far above 1e-12, the unknowns may differ too much in size: "
    "rescale them, or weight them in product=.",
    "check": "Narrow the ranges. For a linear problem, more memory= for factorizations may help, "
    "or exact ones.",
    "unstable": "If the problem itself is stable there, raise max_size, or give its equations with "
    "symmetric matrices: M x'' + K x rather than x'' + M⁻¹ K x.",
    "interrupted": "The model is usable. Give it as start= to go on.",
}


def contents_of(
    problem: FullProblem,
    builder: Builder,
    training: Training,
    sizes: Sizes,
    reason: str,
    history: tuple[Step, ...],
    check: Check | None,
    seconds: float,
) -> Contents:
    """All but the basis, and the kind's part of the report and of its cost. Collective."""
    goal, coordinates = training.goal, builder.domain.coordinates
    report = Report(
        tol=goal.tol,
        output_tol=goal.output_tol,
        reason=reason,
        history=history,
        snapshots=coordinates.to_points(builder.snapshots[: sizes.answer]),
        factors=coordinates.to_points(builder.factors),
        choices=tuple(_corner_notes(training.state.singular)),
        cost=None if reason == "interrupted" else Cost(seconds, np.inf, np.inf),
        check=check,
        notes=problem.notes,
    )
    return Contents(
        report=replace(report, doubts=tuple(_doubts(report, problem, len(builder.factors)))),
        state=training.state,
        coordinates=coordinates,
        snapshots=builder.snapshots[: sum(sizes)],
        unknowns=problem.size,
        fingerprint=problem.fingerprint(),
        basis=None,
        link=problem,
    )


def with_times(
    cost: Cost | None, full_solve: float, query: Callable[[], object], points: int
) -> Cost | None:
    """The cost, given a full solve's seconds, if one was made, and a query at some ``points``."""
    if cost is None or full_solve == np.inf:
        return None
    return Cost(cost.build, full_solve, min(timeit.repeat(query, number=1, repeat=3)) / points)


def _corner_notes(singular: int) -> list[str]:
    cause = "as a full solve failed at an end of the ranges"
    if singular >= len(INSETS):
        return [f"corners and faces: not trained, {cause}"]
    return [f"corners and faces: trained {INSETS[singular]:g} inside, {cause}"] * (singular > 0)


def is_unreliable(check: Check | None) -> bool:
    return check is not None and (
        check.lowest_effectivity < 1 / DOUBTFUL or check.highest_effectivity > DOUBTFUL
    )


def _doubts(report: Report, problem: FullProblem, factors: int) -> list[str]:
    doubts, check = [], report.check
    if report.reason == "interrupted" and check is None:
        doubts.append(
            "This model's run was interrupted, so its error estimate is unchecked and may be too "
            "small. Resume the run, or validate the model."
        )
    if check and is_unreliable(check):
        low, high = check.lowest_effectivity, check.highest_effectivity
        doubts.append(
            f"This model's error estimate is unreliable: in its last check it was {low:.2g} to "
            f"{high:.2g} times the true error, with {factors} factorization(s). {MENDS['check']}"
        )
    hidden = problem.interpolation_error
    if hidden > 0.3 * (report.tol if 0 < report.tol < np.inf else report.history[-1].estimate):
        doubts.append(
            f"Interpolating coefficients that are not affine adds a relative error of about "
            f"{hidden:.2g}, which the estimate leaves out. Lower interpolation_tol in from_forms."
        )
    return doubts


def warnings_of(model: Model) -> list[Warning]:
    """What the user must hear at the end of a run."""
    report, cost = model.contents.report, model.contents.report.cost
    found: list[Warning] = [AccuracyWarning(doubt) for doubt in report.doubts]
    if not report.converged and (report.tol, report.reason) != (0, "max_size"):
        check = report.check
        checked = f", and the worst true error {check.worst_error:.2g}" if check else ""
        missed = (
            f"The tolerance {report.goal.removeprefix('tol=')} was not reached: "
            f"{REASONS[report.reason]}. With {model.size} basis vectors, the worst estimate is "
            f"{report.history[-1].estimate:.2g}{checked}. {MENDS[report.reason]}"
        )
        found.insert(0, AccuracyWarning(missed))
    if cost and model.size >= _SMALL and _WORTHWHILE * cost.query > cost.full_solve:
        found.append(
            UserWarning(
                f"This model is not much quicker than the problem itself: {cost}. Raise tol, "
                "narrow the ranges, or solve in full."
            )
        )
    return found
