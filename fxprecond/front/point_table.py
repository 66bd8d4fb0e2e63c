"""A table of points in a text file, as people and spreadsheets save it."""

import csv
import io
import itertools
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion, warn
from fxprecond.base.parameters import Parameters
from fxprecond.files.text import open_bytes, read_text
from fxprecond.front.numerals import is_numeral, narrow, read_numbers, with_point
from fxprecond.front.timestamps import is_timestamp

MAX_BYTES = 2**29
#: The header is among this many first rows, not counting blank ones.
HEADER_ROWS = 100

# In order of preference. A tab comes first because it cannot be a decimal mark.
_DELIMITERS = "\t;,| "
_TOTALS = {"total", "totals", "grand total", "sum"}
_TIME_UNITS = (
    r"[mµμunp]?s(ec)?|secs|(milli|micro|nano)?s(econds?)?|min(ute)?s?|h(rs?|ours?)?|d(ays?)?"
    r"|y(rs?|ears?)?"
)
_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*(.*?)\s*[)\]]|\s*/\s*(\S+)|\s+in\s+(\S+))")
_TIME_AND_UNIT = re.compile(rf"((?i:time)|t)[\s_]+({_TIME_UNITS})")
_WITH_UNIT = re.compile(r"\S*\d(\s+[^\d\s]\S*)")
#: A number, however damaged, or the mark of a missing one.
_NO_UNIT = re.compile(r"[+\-.,]*\d(?!/)|.*\s\d(?!/)|#|(NA|(?i:-?inf|nan|n/a|null|none))$")
#: Some loggers put the units under the headings, and then how each column was sampled.
_MOST_UNIT_ROWS = 2


@dataclass(frozen=True)
class Table:
    """Points, and the other columns that came with them as (heading, cells)."""

    points: dict[str, Array]
    others: Sequence[tuple[str, Sequence[str]]] = ()


#: For each name that a row of headings has, its columns.
type Matches = dict[str, list[int]]
type _Matcher = Callable[[list[str], Sequence[str]], Matches]


@dataclass(frozen=True)
class Cells:
    """A table as text."""

    headings: list[str]
    places: dict[str, int]  # each name's column
    columns: list[Sequence[str]]
    rows: list[int]  # in the file, for messages
    delimiter: str
    units: dict[str, str]

    def column(self, name: str) -> Sequence[str]:
        return self.columns[self.places[name]]

    def warn_of_units(self, path: Path, names: Sequence[str]) -> None:
        if named := [f"{name} in {self.units[name]}" for name in names if name in self.units]:
            warn(f"{path} gives {', '.join(named)}. Numbers are taken as they stand.", UserWarning)

    def numbers(self, names: Sequence[str]) -> Table:
        own = {name: self.column(name) for name in names}
        points, has_commas = read_numbers(own, self.rows, semicolons=self.delimiter == ";")
        others = [
            (heading, [with_point(cell) for cell in cells] if has_commas else cells)
            for place, (heading, cells) in enumerate(zip(self.headings, self.columns, strict=False))
            if place not in map(self.places.get, names) and (heading or any(cells))
        ]
        return Table(points, others)


def read_points(path: Path, parameters: Parameters) -> Table:
    """The table in a CSV or TSV file, or on standard input if the path is ``-``."""
    with cells_in(path, parameters.names, "points", matches) as cells:
        table = cells.numbers(parameters.names)
    cells.warn_of_units(path, parameters.names)
    return table


@contextmanager
def cells_in(path: Path, names: Sequence[str], kind: str, match: _Matcher) -> Iterator[Cells]:
    """A table with these columns, whose rows are of this ``kind``. Errors get the file's name."""
    if str(path) == "-":
        name, text = "standard input", read_text(sys.stdin.buffer, "standard input", MAX_BYTES)
    else:
        with open_bytes(path) as stream:
            name, text = str(path), read_text(stream, str(path), MAX_BYTES)
    try:
        yield _cells(text, _header(text, names, match), kind)
    except Error as error:
        raise Error(f"In {name}: {error}") from None


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    matches: Matches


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


def folded(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip()).casefold()


def parted(heading: str) -> tuple[str, str]:
    """The name and the unit in ``Time (s)``, ``t/s``, ``time_s`` or ``power in W``."""
    found = _UNIT.fullmatch(narrow(heading)) or _TIME_AND_UNIT.fullmatch(heading)
    return (found[1], found[found.lastindex or 0]) if found else (heading, "")


def matches(cells: list[str], names: Sequence[str]) -> Matches:
    """A heading that is a name itself goes before one that has a unit."""
    found = _named(cells, names)
    taken = {place for places in found.values() for place in places}
    bare = ["\n" if at in taken else parted(cell)[0] for at, cell in enumerate(cells)]
    return _named(bare, names) | found


def _named(cells: list[str], names: Sequence[str]) -> Matches:
    """Letter case counts only where it tells names or columns apart."""
    keys, headings, found = [*map(folded, names)], [*map(folded, cells)], {}
    for name, key in zip(names, keys, strict=True):
        columns = [column for column, cell in enumerate(cells) if cell == name]
        if not columns and keys.count(key) == 1:
            columns = [column for column, heading in enumerate(headings) if heading == key]
        if columns:
            found[name] = columns
    return found


def _candidates(text: str, names: Sequence[str], match: _Matcher) -> Iterator[_Header]:
    filled = (pair for pair in enumerate(io.StringIO(text), 1) if pair[1].strip(_DELIMITERS + "\n"))
    for number, line in itertools.islice(filled, HEADER_ROWS):
        is_comment = line.lstrip().startswith(("# ", "% "))  # as numpy.savetxt writes a header
        bare = line.lstrip()[2:] if is_comment else line
        for delimiter in _DELIMITERS:
            # Between spaces, a unit in brackets is no column of its own.
            joined = re.sub(r"(?<=\S)\s+(?=[(\[])", "\xa0", bare) if delimiter == " " else bare
            for _, cells in _rows(iter([joined]), delimiter, number, strict=False):
                cells[0] = cells[0].removeprefix("#") or cells[0]
                yield _Header(number, delimiter, cells, match(cells, names))


def _header(text: str, names: Sequence[str], match: _Matcher) -> _Header:
    """The row that names the most parameters. A title may name them too, between spaces."""
    header = max(
        _candidates(text, names, match),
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


def _cells(text: str, header: _Header, kind: str) -> Cells:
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
    units = {n: parted(header.cells[at])[1] for n, at in places.items() if header.cells[at] != n}
    units = {name: unit for name, unit in units.items() if unit}
    for _ in range(min(_MOST_UNIT_ROWS, len(rows) - 1)):
        row = {name: rows[0][at] for name, at in places.items() if rows[0][at]}
        if not row or any(_NO_UNIT.match(cell) or is_numeral(cell) for cell in row.values()):
            break
        units = {name: cell.strip("[]() ") for name, cell in row.items()} | units
        del numbers[0], rows[0]
    columns: list[Sequence[str]] = list(zip(*rows, strict=True))
    for name, place in places.items():
        found = None if is_timestamp(first := columns[place][0]) else _WITH_UNIT.fullmatch(first)
        if found and all(cell.endswith(found[1]) for cell in columns[place]):
            columns[place] = [cell.removesuffix(found[1]) for cell in columns[place]]
            units[name] = found[1].strip()
    return Cells(header.cells, places, columns, numbers, header.delimiter, units)


def _is_comment(cells: list[str], width: int, places: Collection[int], delimiter: str) -> bool:
    """A label such as ``#1`` and a spreadsheet's ``#N/A`` are data.

    ``places`` are the parameters' columns. A labelled row may leave out its last cells.
    """
    if cells[0].startswith("```"):  # pasted from Markdown
        return True
    if not cells[0].startswith("#") or re.fullmatch(r"#[A-Z#][A-Z/0#]*[!?]?", cells[0]):
        return False
    if 0 in places or (delimiter == " " and cells[0] == "#"):
        return True
    own = (cells[place] for place in places if place < len(cells))
    return len(cells) != width and not any(map(is_numeral, own))
