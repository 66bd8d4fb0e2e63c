"""Numbers in rows with no header: dense tables, lists of entries, and Abaqus's matrices."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.files.limits import MAX_ENTRIES, MAX_ROWS, check_declared
from fxprecond.files.lines import Lines, opening
from fxprecond.files.stored import FileContents, Listing, Source
from fxprecond.files.text import ERROR_CELL, number_in

LAYOUTS = ("table", "entries", "abaqus")

_COMMENTS = ("#", "%", "!", "**", "//", "```")
_LOAD = re.compile(r"\s*\*cload\s*(,\s*real\s*)?", re.IGNORECASE)
_COMMA_IN_NUMBER = re.compile(r"[+\-\u2212]?\d+,(\d+([eEdD][+\-\u2212]?\d+)?|\d{3}\.\d*)")
_HEADINGS = (("i", "row", "rows"), ("j", "col", "cols", "column", "columns"))
_UNITS = re.compile(r'(?:[-"\s,;]|\[[^\]]*\]|\([^\d)]*\))*')
#: The rows whose spelling is looked at.
_SAMPLE = 20


def recognises(head: bytes) -> bool:
    return not re.search(r"[\0-\x08\x0e-\x19]", opening(head))


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    lines = Lines(stream, head)
    remarks: list[str] = []
    rows = _rows(lines, remarks)
    first, headings, is_load = _first_row(lines, rows)
    # NumPy writes its headings as comments.
    order = next(filter(None, map(_named_order, reversed(headings or remarks))), None)
    separator = next((mark for mark in ";," if mark in first), None)
    sample: list[list[str]] = []
    could_be_one_number = separator == "," and source.layout is None and not is_load

    def watched() -> Iterator[str]:
        nonlocal could_be_one_number
        for row in _with_points(itertools.chain([first], rows), lines):
            if len(sample) < _SAMPLE:
                sample.append(row.split(separator))
            could_be_one_number = could_be_one_number and bool(_COMMA_IN_NUMBER.fullmatch(row))
            yield row

    width = len(first.split(separator))
    table = lines.table(itertools.islice(watched(), MAX_ENTRIES // width + 1), width, separator)
    check_declared((), table.size)
    if could_be_one_number:
        raise ValueError(
            f"a row such as {first[:60]!r} may be one number or two; write numbers with a decimal "
            'point and no comma, or for two columns give layout = "table" or "entries"'
        )
    if not np.isfinite(table).all():
        raise ValueError("it holds NaN or infinity")
    layout = source.layout
    if width == 3 and layout != "table" and order:
        table, layout = table[:, order], layout or "entries"
    found = _interpreted(table, sample, layout, is_load)
    is_nodal = isinstance(found, Listing) and found.nodal
    return FileContents("Abaqus" if is_nodal else "text", {"1": lambda: found})


def _rows(lines: Lines, remarks: list[str]) -> Iterator[str]:
    """The lines with data, less the separators that a spreadsheet leaves at their ends.

    ``remarks`` holds the latest comment.
    """
    names = 0
    for line in lines.data(()):
        row = line.strip().rstrip(",; \t")
        if not row.startswith(_COMMENTS) or ERROR_CELL.match(row):
            yield from [row] if row else ()
            continue
        remarks[:] = [row]
        if (names := names + row.startswith("# name:")) > 1:
            raise lines.fault("begins a second variable of Octave's; save them with '-v7'")


def _with_points(rows: Iterator[str], lines: Lines) -> Iterator[str]:
    """Between semicolons, a comma is a decimal mark."""
    marks: set[str] = set()
    for row in rows:
        if ";" in row:
            marks.update(mark for mark in ",." if mark in row)
            if len(marks) > 1:
                raise lines.fault("brings a second decimal mark, or a separator of thousands")
            row = row.replace(",", ".")
        yield row


def _first_row(lines: Lines, rows: Iterator[str]) -> tuple[str, list[str], bool]:
    """The first row of data, the headings over it, and whether it is of Abaqus's loads."""
    headings: list[str] = []
    is_load = False
    for row in itertools.islice(rows, 100):
        if _LOAD.fullmatch(row):
            is_load = True
        elif row.startswith("*"):
            raise lines.fault("is not read; of Abaqus's keywords only '*CLOAD, REAL' is")
        elif _is_heading(row) or (headings and _UNITS.fullmatch(row)):
            headings.append(row)
        else:
            return row, headings, is_load
    raise ValueError("it holds no rows of numbers")


def _named_order(heading: str) -> list[int] | None:
    """Where a heading puts the row, the column and the value, if it names the first two."""
    words = re.findall(r"\w+", heading.lower())
    order = [k for names in _HEADINGS for k, word in enumerate(words) if word in names]
    return [*order, 3 - sum(order)] if len(words) == 3 and len(order) == 2 else None


def _is_heading(row: str) -> bool:
    """A row of data, however damaged, is not to be passed over as one."""
    words = re.split(r"[\s,;]+", row.replace('"', ""))
    if any(word.lower().lstrip("+-") in ("nan", "na", "n/a") for word in words):
        return False
    numbers = sum(not math.isnan(number_in(word)) for word in words)
    return words[0][:1].isalpha() and 2 * numbers < len(words)


def _interpreted(
    table: Array, sample: list[list[str]], layout: str | None, is_load: bool
) -> Array | Listing:
    width = table.shape[1]
    if layout == "table":
        return table
    nodal = layout == "abaqus" or (layout is None and (width == 5 or (is_load and width == 3)))
    # For each width, the columns that say where an entry goes. Four are i, j, real and imaginary.
    count = ({3: 2, 5: 4} if nodal else {2: 1, 3: 2, 4: 2}).get(width, 0)
    places = table[:, :count]
    # Abaqus gives its internal nodes negative numbers, and counts degrees of freedom from 1.
    counted = places[:, 1::2] - 1 if nodal else places
    most = 2**20 - 2 if nodal else MAX_ROWS
    is_whole = (places == np.floor(places)).all() and (abs(places) < 2**31).all()
    if not (count and is_whole and (counted >= 0).all() and (counted <= most).all()):
        if layout is None and not is_load:
            return table
        wanted = "node, dof, node, dof, value" if nodal else "row, column, value"
        raise ValueError(f"its rows are not like '{wanted}', with whole numbers before the value")
    values = table[:, 2] + 1j * table[:, 3] if width == 4 else table[:, -1]
    spelt = np.array([[cell.strip(' "\t').isdecimal() for cell in row[:width]] for row in sample])
    declared = 0
    if width == 3 and not nodal and _gives_sizes(table, spelt[:, 2]):
        declared, places, values = int(places[0].max()), places.copy(), values.copy()
        places[0], values[0] = places[1], 0
    return Listing(
        places.astype(np.int64),
        values,
        nodal,
        table if layout is None and not is_load else None,
        bool(spelt[:, :count].all() and not spelt[:, count:].all()),
        declared,
    )


def _gives_sizes(table: Array, is_spelt_whole: Array) -> bool:
    """Whether the first row is 'rows, columns, entries', and so no entry."""
    first, rest = table[0], table[1:]
    if not len(rest) or not (rest[:, :2] <= first[:2]).all():
        return False
    # A list seldom starts with its last entry, and then hardly with its only whole value.
    is_odd = is_spelt_whole[0] and not is_spelt_whole[1:].all()
    is_repeated = (rest[:, :2] == first[:2]).all(axis=1).any()
    could_count = first[2] > 0 and first[2] == int(first[2]) and first[2] <= first[0] * first[1]
    is_ascending = (rest[0, :2] < np.median(rest[:, :2], axis=0)).all()
    if first[2] != len(rest) and could_count and is_ascending and (is_odd or is_repeated):
        raise ValueError(
            f"its first row seems to declare {first[2]:.0f} entries, and {len(rest)} follow. If "
            "none is lost, delete that row; if it is an entry, move it to the end"
        )
    return bool(first[2] == len(rest))
