"""``rom.compiled`` and ``rom.export``: the way from a model to its kind's part of the C library."""

import importlib
from pathlib import Path
from typing import Any

from fxprecond.base.errors import Error, check_choice
from fxprecond.base.paths import FilePath, as_path, check_writable
from fxprecond.compiled.c_export import write_sources
from fxprecond.compiled.fmu_export import write_unit
from fxprecond.model.contents import Model

#: For each kind that runs in C, a module with ``program(model)``, which gives its ``CProgram``, and
#: ``queries(model)``, an object with those of the model's queries that are compiled.
_PROGRAMS = {
    "steady": "steady.compiled.steady_program",
    "transient": "transient.compiled.compiled_runs",
    "nonlinear": "nonlinear.compiled.nonlinear_program",
    "stepping": "stepping.compiled.compiled_loop",
}
WRITERS = {".c": write_sources, ".fmu": write_unit}


def _module(model: Model) -> Any:
    if model.kind not in _PROGRAMS:
        raise Error(
            f"The C library has no solver for this kind of model ({model.kind}), whose queries "
            "need LAPACK. Use the plain model."
        )
    return importlib.import_module(f"fxprecond.{_PROGRAMS[model.kind]}")


def compiled_queries(model: Model) -> object:
    return _module(model).queries(model)


def export(model: Model, path: FilePath) -> list[Path]:
    target = as_path(path)
    check_choice("the suffix of the path", target.suffix.lower(), WRITERS)
    check_writable(target)
    return WRITERS[target.suffix.lower()](_module(model).program(model), target)
