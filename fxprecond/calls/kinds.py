"""The kinds of model, and the way from a public class to the kind that it holds."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from fxprecond.base.errors import wrong_kind
from fxprecond.model.contents import Model

if TYPE_CHECKING:
    from fxprecond.greedy.protocols import Kind

#: For each kind, its ``Model`` and the module that is its ``Kind``. They are imported on first
#: use, so that a saved model answers without PETSc, and without the other kinds' libraries.
KINDS = {
    "nonlinear": (
        "nonlinear.model.nonlinear_model:NonlinearModel",
        "nonlinear.offline.nonlinear_kind",
    ),
    "steady": ("steady.model.steady_model:SteadyModel", "steady.offline.steady_kind"),
    "stepping": ("stepping.model.loop_model:LoopModel", "stepping.offline.loop_kind"),
    "transient": ("transient.model.transient_model:TransientModel", "transient.offline.time_kind"),
    "eigen": ("eigen.model.eigen_model:EigenModel", "eigen.offline.eigen_kind"),
}


def model_type(kind: str) -> type[Model]:
    return pkgutil.resolve_name(f"fxprecond.{KINDS[kind][0]}")


def kind_named(kind: str) -> "Kind":
    return importlib.import_module(f"fxprecond.{KINDS[kind][1]}")


def options_for(call: Callable[..., Any], noun: str, usage: str, **options: Any) -> dict[str, Any]:
    """Those that the user has given. Refuses any that the kind's ``call`` does not take."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in inspect.signature(call).parameters:
            raise wrong_kind(f"{name}=", noun, usage)
    return given


class _OfKind(Protocol):
    usage: ClassVar[str]


class Handle[T: _OfKind]:
    """Holds one kind's model or problem, and has its attributes."""

    _noun: ClassVar[str]

    def __init__(self, own: T) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._own, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in dir(self._own) if name[0] != "_")]

    def _method(self, name: str) -> Callable[..., Any]:
        if not hasattr(self._own, name):
            raise wrong_kind(name, self._noun, self._own.usage)
        return getattr(self._own, name)
