"""The PROBLEM of a command: a shipped problem's name, a Python file or a TOML file."""

import importlib
import inspect
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import fxprecond as fx
from fxprecond.base.errors import suggestion
from fxprecond.files.text import open_bytes


def load_problem(source: str, size: int | None) -> "fx.Problem":
    """Build the problem. ``size`` goes to its function ``build``. Collective."""
    path = Path(source)
    match path.suffix.lower():
        case ".toml" if size is None:
            return fx.from_toml(path)
        case ".toml":
            raise fx.Error("The matrices of a TOML file have their own size. Leave out --size.")
        case ".py":
            return _from_script(path, size)
    shipped = [
        module.name
        for module in pkgutil.iter_modules(importlib.import_module("fxprecond.problems").__path__)
        if not module.name.startswith("_")
    ]
    if source.lower() not in shipped:
        raise fx.Error(
            f"{source!r} is not a .py file, a .toml file or the name of a shipped problem. "
            + suggestion(source, shipped)
        )
    fx.from_forms  # noqa: B018 (loads DOLFINx, or says what to install)
    build = importlib.import_module(f"fxprecond.problems.{source.lower()}").build
    return build() if size is None else build(size)


def _from_script(path: Path, size: int | None) -> "fx.Problem":
    open_bytes(path).close()
    with _running(path):
        names = runpy.run_path(str(path), run_name="fxprecond_problem")
        problem = _problem_in(names, size)
    if not isinstance(problem, fx.Problem):
        raise fx.Error(
            f"{path} gives no problem. Set problem = fx.from_forms(...) at its top level, outside "
            "any 'if __name__ == \"__main__\"', or define build() to return one."
        )
    return problem


def _problem_in(names: dict[str, Any], size: int | None) -> object:
    build = names.get("build")
    if size is not None:
        if not callable(build) or not inspect.signature(build).parameters:
            raise fx.Error("--size needs a function build(size) that returns the problem.")
        return build(size)
    found = {name: value for name, value in names.items() if isinstance(value, fx.Problem)}
    if "problem" in found:
        return found["problem"]
    if callable(build):
        return build()
    if len(set(found.values())) > 1:
        raise fx.Error(f"There are several problems: {', '.join(found)}. Name one 'problem'.")
    return next(iter(found.values()), None)


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """Surroundings like ``python script.py``'s, where a failure names its line in the script."""
    arguments, folder = sys.argv, str(path.resolve().parent)
    sys.argv = [str(path)]
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):  # standard output is for the command's results
            yield
    except (Exception, SystemExit) as failure:
        frames = traceback.extract_tb(failure.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(failure, fx.Error) else f"{type(failure).__name__}: "
        raise fx.Error(f"In {path}{''.join(lines[-1:])}: {kind}{failure}") from failure
    finally:
        sys.argv = arguments
        sys.path.remove(folder)
