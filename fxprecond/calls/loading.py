"""``fx.load``. It imports PETSc and MPI only if it is given a problem."""

from typing import TYPE_CHECKING

from fxprecond.base.paths import FilePath
from fxprecond.calls.model_file import opened
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.model.contents import with_contents

if TYPE_CHECKING:
    from fxprecond.calls.problem import Problem


def load(path: FilePath, problem: "Problem | None" = None) -> ReducedModel:
    """Open a saved model. It runs no code from the file, and needs no DOLFINx, PETSc or MPI.

    Args:
        path: A file from ``rom.save``.
        problem: The problem that was reduced, on any number of ranks, for ``reconstruct``.
            Another problem is refused. With it, the call is collective, and each rank gets only
            its own rows of the basis.
    """
    if problem is None:
        with opened(path) as (model, basis):
            return ReducedModel(with_contents(model, basis=basis and basis.whole()))
    from fxprecond.calls.binding import load_together
    from fxprecond.calls.problem import problem_in

    return ReducedModel(load_together(path, problem_in(problem)))


def load_without_basis(path: FilePath) -> ReducedModel:
    """A saved model that only answers queries. Its basis, which may be large, is not read."""
    with opened(path) as (model, _):
        return ReducedModel(model)
