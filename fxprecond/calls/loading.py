"""``fx.load``. It imports PETSc and MPI only if it is given a problem."""

from typing import TYPE_CHECKING

from fxprecond.base.paths import FilePath
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.model.model_file import opened, read

if TYPE_CHECKING:
    from fxprecond.problem.problem import Problem


def load(path: FilePath, problem: "Problem | None" = None) -> ReducedModel:
    """Open a saved model. It runs no code from the file, and needs no DOLFINx, PETSc or MPI.

    Args:
        path: A file from ``rom.save``.
        problem: The problem that was reduced, on any number of ranks, for ``reconstruct``.
            Another problem is refused. With it, the call is collective, and each rank gets only
            its own rows of the basis.
    """
    if problem is None:
        return ReducedModel(read(path))
    from fxprecond.calls.binding import Binding

    binding = Binding(problem)
    return ReducedModel(binding.load(path), binding)


def load_without_basis(path: FilePath) -> ReducedModel:
    """A saved model that only answers queries. Its basis, which may be large, is not read."""
    with opened(path) as (contents, _):
        return ReducedModel(contents)
