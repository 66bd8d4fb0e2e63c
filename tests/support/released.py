"""Whether today's calls take all that a released program may give, and answer as they did."""

import inspect
import pkgutil
from inspect import Parameter

import numpy as np
from numpy.testing import assert_allclose

_BY_PLACE = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def calls_in(path):
    """The signatures in a file with lines such as ``load(path, problem=None)``, by name."""
    lines = (line.removesuffix(")").partition("(") for line in path.read_text().splitlines())
    return {name: inspect.signature(eval(f"lambda {listed}: None")) for name, _, listed in lines}


def public(name):
    """The object that a program reaches as ``fxprecond.<name>``."""
    is_submodule = name.startswith("problems.")
    return pkgutil.resolve_name(f"fxprecond{'.' if is_submodule else ':'}{name}")


def breaks(released, call):
    """The ways in which ``call`` would fail a program written for the ``released`` signature."""
    today = dict(inspect.signature(call).parameters)
    today.pop("self", None)
    places = [name for name, each in today.items() if each.kind in _BY_PLACE]
    found = []
    for place, (name, old) in enumerate(released.parameters.items()):
        new = today.pop(name, None)
        if new is None or new.kind not in _BY_NAME:
            found.append(f"{name}= is gone")
        elif old.kind in _BY_PLACE and places[place : place + 1] != [name]:
            found.append(f"{name} has moved")
        elif old.default is not old.empty and not new.default == old.default:  # noqa: SIM201
            found.append(f"{name} has another default")
    needed = (new for new in today.values() if new.default is new.empty)
    return found + [f"{new.name} is required" for new in needed if new.kind not in _VARIADIC]


def lacking(thing, names):
    """Those of the attributes, given as words, that ``thing`` has not."""
    return [name for name in names.split() if not hasattr(thing, name)]


def assert_stored(found, stored):
    """Numbers, or the entries or attributes that a stored mapping names."""
    if not isinstance(stored, dict):
        return assert_allclose(found, stored, rtol=1e-6, atol=1e-9 * np.abs(stored).max())
    for name, part in stored.items():
        assert_stored(found[name] if isinstance(found, dict) else getattr(found, name), part)
    return None


def assert_stored_field(u, stored):
    """A field on the unit square's 6 × 5 cells, stored row by row."""
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    assert_allclose(u.x.array, np.take(stored, np.rint(6 * x + 7 * 5 * y).astype(int)), rtol=1e-9)
