"""The nonlinear ``Kind``: how its models are built, validated and matched to a problem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.validation import Validation, against_script
from fxprecond.nonlinear.model.nonlinear_model import NonlinearModel, answer_of
from fxprecond.nonlinear.offline.known import Known
from fxprecond.nonlinear.offline.nonlinear_builder import NonlinearBuilder
from fxprecond.nonlinear.offline.truths import Truths
from fxprecond.nonlinear.problem.branch import Branch
from fxprecond.nonlinear.problem.residual_problem import ResidualProblem

#: An estimate costs up to a hundred times a linear one's, and a full solve several times.
DEFAULTS: Mapping[str, int] = {"max_size": 80, "training": 600, "checks": 16}
#: Full solutions that a validation holds at once.
_HELD = 32


@contextmanager
def builder(
    problem: ResidualProblem,
    goal: Goal,
    earlier: NonlinearModel | None,
    solver: Mapping[str, Any],
    *,
    projection: str | None = None,
) -> Iterator[NonlinearBuilder]:
    with problem.newton(solver) as newton:
        yield NonlinearBuilder(problem, newton, goal, earlier, projection)


def validate(
    model: NonlinearModel,
    problem: ResidualProblem,
    values: Array,
    tol: float,
    seed: int,
    solver: Mapping[str, Any],
    *,
    solve: Callable[[dict[str, float]], Any] | None = None,
) -> Validation:
    system, basis = model.system, model.contents.vectors(model.vectors)
    if solve is not None:
        reduced = answer_of(system, values, problem.comm.bcast(system.solve(values)))
        first = basis[:, : model.size]
        answers = problem.whole(first @ np.nan_to_num(reduced.coefficients).T, values)
        shares = problem.metric.shares(answers)
        return against_script(cast(Any, problem), reduced, first, values, tol, solve, shares)
    with problem.newton(solver) as newton:
        branch = Branch(newton)
        for value, solution in zip(model.solved, model.solutions, strict=True):
            branch.keep(value, basis @ solution)
        truths, starts = Truths(problem, branch, 0.0), range(0, len(values), _HELD)
        exact = Known(model.solved, model.solutions)
        parts = [
            truths.compare(system, basis, exact, values[at : at + _HELD], tol)[0] for at in starts
        ]

    def joined(items: list[Any]) -> Any:
        if isinstance(items[0], dict):
            return {key: joined([item[key] for item in items]) for key in items[0]}
        return np.concatenate(items)

    names = (each.name for each in fields(Validation) if each.name != "tol")
    return replace(parts[0], **{name: joined([getattr(x, name) for x in parts]) for name in names})


def difference(model: NonlinearModel, problem: ResidualProblem) -> str | None:
    theirs, ours = model.contents.fingerprint, problem.fingerprint(model.solved[0])
    if theirs.shape != ours.shape or (abs(theirs - ours) > 1e-8 * theirs[:, 2:]).any():
        return "their forms, data or boundary values differ, in the equations or in an output"
    return None
