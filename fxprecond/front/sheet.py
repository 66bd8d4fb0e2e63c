"""Answers as CSV that is safe to open in a spreadsheet."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from fxprecond.files.text import number_in
from fxprecond.front.point_table import Table

#: The attributes of an answer or a run that a command gives.
RESULTS = ("outputs", "output_errors", "error", "relative_error", "outside", "failed")
_ROWS_AT_ONCE = 10_000
#: A spreadsheet may be set to split at any of these, and would run what follows as a formula.
_NEEDS_QUOTES = re.compile(r'[,;\t|"\r\n]|\s[=+@-]')


def as_csv(table: Table, results: Mapping[str, Any]) -> Iterator[str]:
    """The text in pieces: the input's other columns, the points, and then the results."""
    own = list(table.points.items())
    for name, column in results["outputs"].items():
        if np.iscomplexobj(column):
            own += [(f"{name}_real", column.real), (f"{name}_imag", column.imag)]
        else:
            own += [(name, column)]
        own += [(f"{name}_error", results["output_errors"][name])]
    own += [(key, results[key]) for key in ("error", "relative_error")]
    own += [(key, results[key].astype(int)) for key in ("outside", "failed")]
    # The model's columns keep their names, and a column of the input gives way.
    headings = _distinct([heading for heading, _ in [*own, *table.others]])
    yield _text([map(_cell, headings[len(own) :] + headings[: len(own)])])
    for start in range(0, len(results["error"]), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        texts = [map(_cell, cells[rows]) for _, cells in table.others]
        yield _text(zip(*texts, *(column[rows].tolist() for _, column in own), strict=True))


def _text(rows: Iterable[Iterable[object]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _distinct(headings: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for heading in headings:
        numbered = (f"{heading}_{number}" for number in itertools.count(2))
        taken[next(h for h in itertools.chain([heading], numbered) if h not in taken)] = None
    return list(taken)


def _cell(text: str) -> str:
    """Text as one cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not math.isfinite(number_in(text)):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
