"""Columns of numbers as spreadsheets write them, with either decimal mark."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.files.text import number_in

type _Columns = Mapping[str, Sequence[str]]

_LEAD = r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}"
# 1,234.5 and 1.234,5 explain themselves. 1,234 does not.
_GROUPED = re.compile(_LEAD + r"(?P<gap>[.,])\d{3}(?:(?P=gap)\d{3})*(?!(?P=gap))[.,]\d+")
# A space of any width, or an apostrophe, is never a decimal mark: 2 000 needs no decimals.
_SPACED = re.compile(_LEAD + r"(?P<gap>['’\s])\d{3}(?:(?P=gap)\d{3})*(?:[.,]\d+)?")
_AMBIGUOUS = re.compile(_LEAD + r"[.,]\d{3}")
_WHOLE = re.compile(_LEAD + r"(?P<gap>[.,])\d{3}(?:(?P=gap)\d{3})*")
# Accountants write -5 as (5) or 5-.
_NEGATIVE = re.compile(r"\((\d[^()]*)\)|(\d.*)-")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def read_numbers(
    columns: _Columns, rows: Sequence[int], *, semicolons: bool
) -> tuple[dict[str, Array], bool]:
    """The numbers in each column, and whether they have decimal commas.

    Args:
        columns: The cells under each name.
        rows: The cells' rows in the file, for messages.
        semicolons: Whether the file has them, as it does where the comma is the decimal mark.
    """
    # Beside 1,234.5, the comma in 4,000 is no decimal mark either.
    gap = next((g["gap"] for c in columns.values() for g in map(_GROUPED.fullmatch, c) if g), "")
    plain = {name: [_ungrouped(narrow(c), gap) for c in cells] for name, cells in columns.items()}
    numbers = {name: _numbers(name, cells, rows) for name, cells in plain.items()}
    return numbers, _has_decimal_commas(plain, rows, unusual="." if semicolons else ",")


def narrow(text: str) -> str:
    """With ASCII for the full-width characters of East Asian keyboards."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def is_numeral(cell: str) -> bool:
    """Whether a cell holds a number, however it is written."""
    return bool(np.isfinite(number_in(_ungrouped(cell).replace(",", "."))))


def with_point(cell: str) -> str:
    """A number with a decimal comma gets a point. Other text stays as it is."""
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell


def _ungrouped(cell: str, gap: str = "") -> str:
    if cell.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    if gap and _WHOLE.fullmatch(cell):
        return cell.replace(gap, "")
    grouped = _GROUPED.fullmatch(cell) or _SPACED.fullmatch(cell)
    return cell.replace(grouped["gap"], "") if grouped else cell


def _numbers(name: str, cells: Sequence[str], rows: Sequence[int]) -> Array:
    column = np.array([number_in(cell.replace(",", ".")) for cell in cells])
    if not np.isfinite(column).all():
        place = int(np.isfinite(column).argmin())
        found = f"{cells[place][:40]!r}" if cells[place] else "nothing"
        raise Error(
            f"Row {rows[place]} has {found} for {name!r}. Give a plain finite number with no "
            "unit, or remove the row."
        )
    return column


def _has_decimal_commas(columns: _Columns, rows: Sequence[int], unusual: str) -> bool:
    def marked(mark: str) -> Iterator[tuple[int, str]]:
        for cells in columns.values():
            yield from ((row, cell) for row, cell in zip(rows, cells, strict=True) if mark in cell)

    comma, point = next(marked(","), None), next(marked("."), None)
    if comma and point:
        raise Error(
            f"Row {comma[0]} has {comma[1]!r} and row {point[0]} has {point[1]!r}. Use one "
            "decimal mark throughout, and no separator of thousands."
        )
    first = next(marked(unusual), None)
    if first and all(_AMBIGUOUS.fullmatch(cell) for _, cell in marked(unusual)):
        row, cell = first
        raise Error(
            f"Row {row} has {cell!r}, where {unusual!r} may mark decimals or thousands. "
            f"Write {cell}0 for the one or {cell.replace(unusual, '')} for the other."
        )
    return comma is not None
