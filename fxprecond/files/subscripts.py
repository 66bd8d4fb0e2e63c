"""MATLAB's spelling of an array or a part of one: ``AffineProblem.A``, ``sys.A{2}``, ``B(:,1)``."""

import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.errors import Error, suggestion
from fxprecond.files.stored import FileContents, Source

_STEP = re.compile(r"\{[^{}]*\}|\([^()]*\)(?=\.)|[^{(]+|.")
_SUBSCRIPTS = re.compile(r"(.*)\(([^()]*)\)")


def root_of(variable: str | None) -> str | None:
    """The name that an expression begins with."""
    return None if variable is None else re.split(r"[.({\s]", variable)[0]


def select(contents: FileContents, source: Source) -> Any:
    """The array that ``source.variable`` spells. A file or struct stands for its only matrix."""
    variable = source.variable or ""
    if variable in contents.readers:
        return contents.readers[variable]()
    name, subscripts = _canonical("".join(variable.split()), contents.containers), None
    if parts := _SUBSCRIPTS.fullmatch(name):
        name, subscripts = parts.groups()
    array = contents.readers[name if name in contents.readers else _only(contents, source, name)]()
    return array if subscripts is None else _part(array, subscripts.split(","))


def _only(contents: FileContents, source: Source, name: str) -> str:
    inside = (f"{name}.", f"{name}{{", f"{name}(") if name else ("",)
    names = [other for other in contents.readers if other.startswith(inside)]
    if len(names) > 1 and contents.format == "MATLAB":
        # Collections keep numbers such as AffineProblem.id beside the matrix.
        names = [n for n in names if math.prod(contents.readers[n]().shape) > 1] or names
    if len(names) == 1:
        return names[0]
    if names:
        raise Error(
            f"{source} holds {len(names)} arrays: {', '.join(names[:30])}. "
            'Choose one with variable = "...".'
        )
    if read := contents.readers.get(root_of(name) or ""):
        read()  # a struct that could not be read says why
    if not name:
        raise Error(f"{source.path} holds no numeric array. Save the matrices themselves.")
    raise Error(
        f"{source.path} holds no numeric variable {name!r}. "
        f"{suggestion(name, list(contents.readers)[:1000])}"
        + " If it is an object, such as an ss or a table, save its matrices."
        * (contents.format == "MATLAB")
    )


def _canonical(expression: str, containers: dict[str, list[int]]) -> str:
    """Spell each element of a cell or struct array by one index, as the readers name them."""
    name = ""
    for step in _STEP.findall(expression):
        if name in containers and step[0] in "{(" and len(step) > 2:
            shape = containers[name]
            numbers = np.arange(1, math.prod(shape) + 1).reshape(shape, order="F")
            chosen = _part(numbers, step[1:-1].split(","))
            if chosen.size == 1:
                is_lone_struct = step[0] == "(" and numbers.size == 1
                step = "" if is_lone_struct else f"{step[0]}{chosen.item()}{step[-1]}"
        name += step
    return name


def _part(array: Any, subscripts: list[str]) -> Any:
    if not hasattr(array, "shape"):
        raise ValueError('a list of entries takes no subscripts; for a table give layout = "table"')
    if scipy.sparse.issparse(array):
        array = scipy.sparse.csc_array(array if array.ndim == 2 else array.reshape((-1, 1)))
    elif array.ndim == 1:
        array = array[:, None]
    if len(subscripts) == 1:
        array, subscripts = array.reshape((-1, 1), order="F"), [*subscripts, "1"]
        array = array.tocsc() if scipy.sparse.issparse(array) else array
    if len(subscripts) != array.ndim:
        raise ValueError(f"an array of shape {array.shape} takes {array.ndim} subscripts")
    part = array[tuple(map(_slice, subscripts, array.shape))]
    if part.ndim > 2:
        return part.reshape(part.shape[:2]) if math.prod(part.shape[2:]) == 1 else part.squeeze()
    return part


def _slice(subscript: str, length: int) -> slice:
    words = ("1:end" if subscript == ":" else subscript).split(":")
    ends = [length if word == "end" else int(word) if word.isdecimal() else 0 for word in words]
    if len(ends) > 3 or min(ends) < 1 or not ends[0] <= ends[-1] <= length:
        raise ValueError(
            f"the subscript {subscript!r} should be ':', a number from 1 to {length}, or a range "
            "such as 2:end"
        )
    return slice(ends[0] - 1, ends[-1], ends[1] if len(ends) == 3 else 1)
