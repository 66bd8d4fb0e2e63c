"""Reduced models of parametric PDEs, with error estimates close to the true error."""

import importlib
from typing import TYPE_CHECKING, Any

from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.base.parameters import Parameter

if TYPE_CHECKING:
    import fxprecond.paper as paper
    from fxprecond.calls.from_eigenproblem import from_eigenproblem
    from fxprecond.calls.from_forms import from_forms
    from fxprecond.calls.from_matrices import from_matrices, from_toml
    from fxprecond.calls.from_residual import from_residual
    from fxprecond.calls.interpolate import interpolate_inverse
    from fxprecond.calls.loading import load
    from fxprecond.calls.problem import Problem
    from fxprecond.calls.reduce import reduce
    from fxprecond.calls.reduced_model import ReducedModel
    from fxprecond.calls.validate import validate
    from fxprecond.forms import At, Periodic, Regions
    from fxprecond.front import plot
    from fxprecond.greedy.validation import Validation
    from fxprecond.inverse.interpolated import InterpolatedInverse
    from fxprecond.model.answer import Answer

__all__ = [
    "AccuracyWarning",
    "Answer",
    "At",
    "Error",
    "InterpolatedInverse",
    "Parameter",
    "Periodic",
    "Problem",
    "ReducedModel",
    "Regions",
    "Validation",
    "from_eigenproblem",
    "from_forms",
    "from_matrices",
    "from_residual",
    "from_toml",
    "interpolate_inverse",
    "load",
    "paper",
    "plot",
    "reduce",
    "validate",
]

# Imported on first use, so that a saved model answers without DOLFINx, PETSc or MPI.
_MODULES = {
    "Answer": "model.answer",
    "At": "forms",
    "InterpolatedInverse": "inverse.interpolated",
    "Periodic": "forms",
    "Problem": "calls.problem",
    "ReducedModel": "calls.reduced_model",
    "Regions": "forms",
    "Validation": "greedy.validation",
    "from_eigenproblem": "calls.from_eigenproblem",
    "from_forms": "calls.from_forms",
    "from_matrices": "calls.from_matrices",
    "from_residual": "calls.from_residual",
    "from_toml": "calls.from_matrices",
    "interpolate_inverse": "calls.interpolate",
    "load": "calls.loading",
    "paper": "paper",
    "plot": "front.plot",
    "reduce": "calls.reduce",
    "validate": "calls.validate",
}
_STACK = ("mpi4py", "petsc4py", "slepc4py", "dolfinx", "ufl", "basix", "ffcx")


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fxprecond' has no attribute {name!r}")
    try:
        if not _MODULES[name].startswith(("model", "calls.loading", "front")):
            importlib.import_module("fxprecond.algebra")
        module = importlib.import_module(f"fxprecond.{_MODULES[name]}")
    except ModuleNotFoundError as error:
        if error.name not in _STACK:
            raise
        raise Error(
            f"Building or checking a model needs DOLFINx, PETSc and MPI, and {error.name} is not "
            "installed. Install fxprecond with the extra 'real' (pip install '.[real]' in its "
            "source folder), or into an environment that has DOLFINx 0.11."
        ) from error
    globals()[name] = module if name in ("paper", "plot") else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
