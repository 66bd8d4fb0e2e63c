"""Dates and times of day, as loggers and spreadsheets write them, in seconds from the first."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

_STAMP = re.compile(
    r"(?:(?P<days>\d+) days?|(?P<date>\d{1,4}[-/. ]\w{1,3}[-/. ]\d{2,4}))?[T_,\s]*"
    r"(?:(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_CALENDARS = ("%Y-%m-%d", "%y-%m-%d") + tuple(
    f"{day}-{year}" for day in ("%d-%m", "%m-%d", "%d-%b") for year in ("%Y", "%y")
)


def is_timestamp(cell: str) -> bool:
    """A lone ``12:30`` is none, for it may count hours or minutes."""
    found = _STAMP.fullmatch(cell)
    return bool(found and (found["date"] or found["second"]))


def has_date(cell: str) -> bool:
    return bool((found := _STAMP.fullmatch(cell)) and found["date"])


def seconds_from_first(cells: Sequence[str], rows: Sequence[int]) -> Array:
    """``rows`` are the cells' rows in the file, for messages."""
    stamps: list[re.Match[str]] = []
    for row, cell in zip(rows, cells, strict=True):
        found = _STAMP.fullmatch(cell) if is_timestamp(cell) else None
        first = stamps[0] if stamps else found
        if not (found and first) or any(bool(found[k]) != bool(first[k]) for k in ("date", "zone")):
            raise Error(f"Row {row} has the time {cell!r}. Write it as the first, {cells[0]!r}.")
        stamps.append(found)
    clock = np.array([_clock(stamp) for stamp in stamps])
    clock -= clock[0]
    if not stamps[0]["date"]:
        return clock.round(9)
    # Only differences count, so the order of day and month matters only if it changes them.
    readings = [86400 * (days - days[0]) + clock for days in _days([s["date"] for s in stamps])]
    readings = [each for each in readings if (np.diff(each) >= 0).all()] or readings[:1]
    if not readings or np.ptp(readings, axis=0).any():
        cause = "may have the day or the month first" if readings else "are not all in one calendar"
        raise Error(
            f"The dates from {cells[0]!r} to {cells[-1]!r} {cause}. Write them as 2024-03-31."
        )
    return readings[0].round(9)


def _clock(stamp: re.Match[str]) -> float:
    """Seconds since the date's midnight in Greenwich."""
    days, hour, minute = (int(stamp[key] or 0) for key in ("days", "hour", "minute"))
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "PM")
    if (zone := (stamp["zone"] or "Z").replace(":", ""))[0] in "+-":
        hour, minute = hour - int(zone[:3]), minute - int(zone[0] + (zone[3:] or "0"))
    second = float((stamp["second"] or "0").replace(",", "."))
    return 86400 * days + 3600 * hour + 60 * minute + second


def _days(dates: list[str]) -> list[Array]:
    """The days' numbers, in each order of day, month and year that reads them all."""
    distinct, places = np.unique(dates, return_inverse=True)
    found = []
    for calendar in _CALENDARS:
        with suppress(ValueError):
            days = [datetime.strptime(re.sub("[/. ]", "-", date), calendar) for date in distinct]
            found.append(np.array([day.toordinal() for day in days])[places])
    return found
