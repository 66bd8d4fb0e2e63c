"""A table of points in a text file, as people and spreadsheets save it."""

import csv
import io
import itertools
import re
import sys
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion
from fxprecond.base.parameters import Parameters
from fxprecond.files.text import open_bytes, read_text
from fxprecond.front.numerals import is_numeral, read_numbers, with_point

MAX_BYTES = 2**29
#: The header is among this many first rows, not counting blank ones.
HEADER_ROWS = 100

# In order of preference. A tab comes first because it cannot be a decimal mark.
_DELIMITERS = "\t;,| "
_TOTALS = {"total", "totals", "grand total", "sum"}


@dataclass(frozen=True)
class Table:
    """Points, and the other columns that came with them as (heading, cells)."""

    points: dict[str, Array]
    others: Sequence[tuple[str, Sequence[str]]] = ()
    rows: Sequence[int] = ()  # each point's row in its file


def read_points(path: Path, parameters: Parameters) -> Table:
    """The table in a CSV or TSV file, or on standard input if the path is ``-``."""
    return read_columns(path, parameters.names, "points", {})


def read_columns(path: Path, names: Sequence[str], kind: str, short: Mapping[str, str]) -> Table:
    """Columns of numbers by name, or else by their ``short`` names. ``kind`` says what rows are."""
    if str(path) == "-":
        name, text = "standard input", read_text(sys.stdin.buffer, "standard input", MAX_BYTES)
    else:
        with open_bytes(path) as stream:
            name, text = str(path), read_text(stream, str(path), MAX_BYTES)
    try:
        return _table(text, _header(text, names, short), kind)
    except Error as error:
        raise Error(f"In {name}: {error}") from None


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    matches: dict[str, list[int]]  # for each parameter found, its columns


def _rows(
    lines: Iterator[str], delimiter: str, first: int, *, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with the number of its first line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, [cell.strip() for cell in cells]
            line = first + reader.line_num
    except csv.Error as error:
        raise Error(f"Row {line} cannot be read: {error}. Check its quotes.") from None


def _folded(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip()).casefold()


def _matches(
    cells: list[str], names: Sequence[str], short: Mapping[str, str]
) -> dict[str, list[int]]:
    """The columns of each name. Letter case counts only where it tells names or columns apart."""
    folded = [_folded(name) for name in names]
    found = {}
    for name, key in zip(names, folded, strict=True):
        columns = [column for column, cell in enumerate(cells) if cell == name]
        if not columns and folded.count(key) == 1:
            columns = [column for column, cell in enumerate(cells) if _folded(cell) == key]
        if columns := columns or [at for at, cell in enumerate(cells) if cell == short.get(name)]:
            found[name] = columns
    return found


def _candidates(text: str, names: Sequence[str], short: Mapping[str, str]) -> Iterator[_Header]:
    filled = (pair for pair in enumerate(io.StringIO(text), 1) if pair[1].strip(_DELIMITERS + "\n"))
    for number, line in itertools.islice(filled, HEADER_ROWS):
        is_comment = line.lstrip().startswith(("# ", "% "))  # as numpy.savetxt writes a header
        bare = line.lstrip()[2:] if is_comment else line
        for delimiter in _DELIMITERS:
            for _, cells in _rows(iter([bare]), delimiter, number, strict=False):
                cells[0] = cells[0].removeprefix("#") or cells[0]
                yield _Header(number, delimiter, cells, _matches(cells, names, short))


def _header(text: str, names: Sequence[str], short: Mapping[str, str]) -> _Header:
    """The row that names the most parameters. A title may name them too, between spaces."""
    header = max(
        _candidates(text, names, short),
        key=lambda h: (len(h.matches), h.delimiter != " ", -len(h.cells) * (h.delimiter == " ")),
        default=None,
    )
    if header is None or not header.matches:
        start = text.lstrip().partition("\n")[0][:60]
        kind = "columns" if "time" in names else "parameters"
        raise Error(
            f"No row names the {kind}; the text begins {start!r}. Add the header {','.join(names)}"
        )
    for name in names:
        if name not in header.matches:
            spare = [cell for cell in header.cells if cell and cell not in header.matches]
            hint = suggestion(name, spare)
            raise Error(
                f"The header in row {header.line} has no column {name!r}. "
                + (f"{hint} If so, rename it." if hint.endswith("?") else "Add one.")
            )
        if len(header.matches[name]) > 1:
            raise Error(f"The header in row {header.line} has {name!r} twice. Remove one.")
    return header


def _table(text: str, header: _Header, kind: str) -> Table:
    places = {name: columns[0] for name, columns in header.matches.items()}
    width = max(column for column, cell in enumerate(header.cells, 1) if cell)
    numbers, rows = [], []
    lines = itertools.islice(io.StringIO(text), header.line, None)
    for number, cells in _rows(lines, header.delimiter, header.line + 1, strict=True):
        if cells == header.cells or _is_comment(cells, width, places.values(), header.delimiter):
            continue
        if any(cells[width:]):
            raise Error(
                f"Row {number} has {len(cells)} cells under {width} headings. Name every column, "
                "and write decimal points or separate the cells with semicolons."
            )
        numbers.append(number)
        rows.append(cells[:width] + [""] * (width - len(cells)))
    if not rows:
        raise Error(f"There are no {kind} under the header in row {header.line}. Add some.")
    if any(cell.casefold().rstrip(":") in _TOTALS for cell in rows[-1]):
        raise Error(f"Row {numbers[-1]} holds totals, not a {kind[:-1]}. Remove it, or rename it.")
    columns = list(zip(*rows, strict=True))
    own = {name: columns[place] for name, place in places.items()}
    points, has_commas = read_numbers(own, numbers, semicolons=header.delimiter == ";")
    others = [
        (heading, [with_point(cell) for cell in cells] if has_commas else cells)
        for place, (heading, cells) in enumerate(zip(header.cells, columns, strict=False))
        if place not in places.values() and (heading or any(cells))
    ]
    return Table(points, others, numbers)


def _is_comment(cells: list[str], width: int, places: Collection[int], delimiter: str) -> bool:
    """A label such as ``#1`` and a spreadsheet's ``#N/A`` are data.

    ``places`` are the parameters' columns. A labelled row may leave out its last cells.
    """
    if not cells[0].startswith("#") or re.fullmatch(r"#[A-Z#][A-Z/0#]*[!?]?", cells[0]):
        return False
    if 0 in places or (delimiter == " " and cells[0] == "#"):
        return True
    own = (cells[place] for place in places if place < len(cells))
    return len(cells) != width and not any(map(is_numeral, own))
