"""The part ``D w`` of outputs ``y = C x + D w``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.errors import Error, suggestion
from fxprecond.base.expressions import Coefficients
from fxprecond.model.signals import members, real_numbers
from fxprecond.problem.outputs import Output
from fxprecond.transient.problem.laplace_variables import Variables

#: The most inputs in one coefficient's sum, which the parser nests.
_MOST_SUMMED = 64


def with_feedthrough(
    outputs: Mapping[str, Output], given: Any, variables: Variables
) -> dict[str, Output]:
    """``given[output][input]`` is a number, a matrix or (coefficient, matrix) pairs."""
    if not (isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values())):
        raise Error(
            "feedthrough must map an output's name to a mapping from inputs' names to numbers or "
            "matrices, such as {'y': {'w': D}}."
        )
    summands: dict[str, list[str]] = {name: [] for name in outputs}
    for output, row in given.items():
        for source, entry in row.items():
            names, sources = _named(output, outputs, "output"), _named(source, variables.inputs)
            subject = f"feedthrough[{output!r}][{source!r}]"
            for text, data in _pairs(entry):
                Coefficients([text], variables.parameters)
                table = _table(data, (len(names), len(sources)), subject)
                for i, j in np.argwhere(table):
                    symbol = variables.inputs[sources[j]].name
                    summands[names[i]].append(f"({float(table[i, j])!r})*({text})*{symbol}")
    return {name: _extended(y, summands[name]) for name, y in outputs.items()}


def _named(name: Any, known: Iterable[str], noun: str = "input") -> list[str]:
    if found := [name] if name in known else members(name, known):
        return found
    raise Error(f"feedthrough names {name!r}, which is no {noun}. {suggestion(name, known)}")


def _pairs(entry: Any) -> list[tuple[str, Any]]:
    """Unlike a load, a list of numbers or of rows is a matrix."""
    listed = entry if isinstance(entry, list) and entry else [entry]
    are_pairs = (
        isinstance(t, tuple | list) and len(t) == 2 and isinstance(t[0], str) for t in listed
    )
    return listed if all(are_pairs) else [("1", entry)]


def _table(data: Any, shape: tuple[int, int], subject: str) -> Any:
    table = real_numbers(data.toarray() if scipy.sparse.issparse(data) else data, subject)
    if table.shape == shape or (min(shape) == 1 and table.size == max(shape)):
        return table.reshape(shape)
    if table.size == 1 and not table.any():  # as collections of systems give a D that is zero
        return np.zeros(shape)
    raise Error(
        f"{subject} has the shape {table.shape}. Give it a row for each of the {shape[0]} "
        f"output(s), and a column for each of the {shape[1]} input(s)."
    )


def _extended(y: Output, summands: list[str]) -> Output:
    starts = range(0, len(summands), _MOST_SUMMED)
    texts = [" + ".join(summands[first : first + _MOST_SUMMED]) for first in starts]
    return replace(
        y,
        coefficients=y.coefficients + Coefficients(texts, y.coefficients.parameters),
        vectors=np.pad(y.vectors, ((0, 0), (0, len(texts)))),
        constants=np.append(y.constants, np.ones(len(texts))),
    )
