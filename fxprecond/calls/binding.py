"""What ties a model to its problem: the check that it fits, and its rows on each rank.

All is collective.
"""

from contextlib import ExitStack
from typing import Any, cast

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.errors import Error
from fxprecond.base.paths import FilePath
from fxprecond.calls.kinds import kind_named
from fxprecond.calls.model_file import opened
from fxprecond.calls.reduced_model import model_in
from fxprecond.calls.transfer import redistributed, stream_in
from fxprecond.model.contents import Model, with_contents
from fxprecond.problem.affine_problem import require_complex
from fxprecond.problem.full_problem import FullProblem
from fxprecond.problem.vector_space import PenaltySpace


def load_together(path: FilePath, problem: FullProblem) -> Model:
    """A saved model with only this rank's rows of its basis."""
    with ExitStack() as stack:
        with collective(problem.comm):
            model, basis = stack.enter_context(opened(path))
        check_same(problem.comm, "model files", str(basis and (basis.shape, basis.dtype)))
        problem = as_reduced(model, problem)
        _check_fit(model, problem, basis.dtype if basis else None)
        return with_contents(model, basis=basis and stream_in(problem, basis), link=problem)


def as_reduced(model: Model, problem: FullProblem) -> FullProblem:
    """The problem with the model's unknowns, which in formats 1 and 2 include penalty rows."""
    space = problem.space
    if not isinstance(space, PenaltySpace):
        return problem
    has_all_rows = model.contents.unknowns == problem.comm.allreduce(len(space.fixed))
    return space.with_penalties() if has_all_rows else problem


def bound(rom: object, problem: FullProblem) -> Any:
    """The user's model, with this rank's rows of its basis as ``problem`` has them."""
    model = model_in(rom)
    basis, own = model.contents.basis, cast(FullProblem | None, model.contents.link)
    if own is not problem:
        _check_fit(model, problem, None if basis is None else basis.dtype)
    basis = model.contents.vectors(model.vectors)
    if own is None:
        basis = basis[problem.space.numbering]
    elif own is not problem:
        basis = redistributed(basis, own, problem)
    return with_contents(model, basis=basis, link=problem)


def _check_fit(model: Model, problem: FullProblem, dtype: np.dtype[Any] | None) -> None:
    """Refuse another problem's model, or a basis of a ``dtype`` that this one cannot hold."""
    difference = _difference(model, problem)
    with collective(problem.comm):
        if difference:
            raise Error(
                f"The model was built from another problem: {difference}. Give the same mesh, "
                "forms and data (and, for spaces other than Lagrange, the same number of "
                "ranks), or reduce this problem anew."
            )
        if dtype is not None and dtype.kind == "c" and problem.dtype.kind != "c":
            require_complex("The model's basis")


def _difference(model: Model, problem: FullProblem) -> str | None:
    if model.contents.unknowns != problem.size:
        return f"it had {model.contents.unknowns:,} unknowns, and this has {problem.size:,}"
    for what, old, new in (
        ("parameters", model.parameters.names, problem.parameters.names),
        ("outputs", model.output_names, tuple(problem.outputs)),
    ):
        if old != new:
            return f"its {what} were {list(old)}, and these are {list(new)}"
    if model.kind != problem.kind:
        return f"its kind was {model.kind!r}, and this one's is {problem.kind!r}"
    return kind_named(model.kind).difference(model, problem)
