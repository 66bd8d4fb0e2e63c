"""Input signals in a text file: a column of times, and a column for each input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, warn
from fxprecond.front.point_table import Cells, Matches, cells_in, folded, matches, parted
from fxprecond.front.timestamps import has_date, is_timestamp, seconds_from_first
from fxprecond.model.signals import disorder

MAX_STEPS = 10_000_000

_TIME_HEADINGS = re.compile(
    r"x_value|time_?stamps?|date_?/?_?time|times|(elapsed|relative|test)_?time|time_elapsed|elapsed"
    r"|sec(onds?|s)?"
)
_SECONDS = re.compile(r"(?i:s|secs?|seconds?|)|-|1")


@dataclass(frozen=True)
class Signals:
    times: Array  # in order; one that is there twice makes a jump
    inputs: dict[str, Array]
    others: Sequence[tuple[str, Sequence[str]]] = ()

    def even_times(self, steps: int) -> Array:
        if check_count("--steps", steps) > MAX_STEPS:
            raise Error(f"--steps is {steps:,}, and the limit is {MAX_STEPS:,}. Use fewer.")
        return np.linspace(self.times[0], self.times[-1], steps + 1)

    def refined(self, steps: int | None) -> "Signals":
        """The same signals, at their own times and at those of this many equal steps."""
        if steps is None:
            return self
        even = self.even_times(steps)
        places = np.interp(self.times, even, np.arange(len(even)))
        added = np.delete(even, np.rint(places)[abs(places - np.rint(places)) < 1e-6].astype(int))
        at = np.searchsorted(self.times, added)
        inputs = {
            name: np.insert(samples, at, np.interp(added, self.times, samples))
            for name, samples in self.inputs.items()
        }
        return Signals(np.insert(self.times, at, added), inputs)


def read_signals(path: Path, names: Sequence[str]) -> Signals:
    """As for a file of points, with timestamps. Two rows with one time make a jump."""
    if "time" in names:
        raise Error("An input is named 'time', as the file's own column is. Rename the input.")
    with cells_in(path, ["time", *names], "samples", _matches) as cells:
        times = _timestamps(cells)
        table = cells.numbers(list(names) if times is not None else ["time", *names])
        inputs = dict(table.points)
        if times is None:
            _check_meaning(times := inputs.pop("time"), cells, cells.units.get("time", ""))
        _check_order(times, cells)
    cells.warn_of_units(path, names)
    return Signals(times, inputs, table.others)


def _matches(cells: list[str], names: Sequence[str]) -> Matches:
    """The name itself goes before another word for time."""
    found, bare = matches(cells, names), [parted(cell)[0] for cell in cells]
    taken = {place for places in found.values() for place in places}
    words = {at: folded(cell) for at, cell in enumerate(bare) if at not in taken}
    for places in (
        [at for at in words if bare[at] == "t"],  # T is a temperature
        [at for at, word in words.items() if _TIME_HEADINGS.fullmatch(word)],
        [at for at, word in words.items() if word == "date"],
        [0] * (bool(found) and words.get(0) in ("", "unnamed:_0")),  # the index of a pandas table
    ):
        if places:
            found.setdefault("time", places)
    return found


def _timestamps(cells: Cells) -> Array | None:
    """The times, if they are dates or times of day. The dates may have a column of their own."""
    stamps = cells.column("time")
    for heading, dates in zip(cells.headings, cells.columns, strict=False):
        is_clock = ":" in stamps[0] and not has_date(stamps[0])
        if is_clock and folded(parted(heading)[0]) == "date" and has_date(dates[0]):
            stamps = [f"{date} {clock}" for date, clock in zip(dates, stamps, strict=True)]
    if not is_timestamp(stamps[0]):
        return None
    times = seconds_from_first(stamps, cells.rows)
    warn(f"Times are counted in seconds from {stamps[0]}.", UserWarning)
    return times


def _check_meaning(times: Array, cells: Cells, unit: str) -> None:
    """Refuse numbers that may not be times as the model counts them."""
    if not _SECONDS.fullmatch(unit):
        raise Error(
            f"The times are in {unit!r}, and a model does not know its own unit of time. If that "
            "is its unit, take it out of the header. If not, convert the column."
        )
    heading = folded(cells.headings[cells.places["time"]])
    # As a date, a spreadsheet's count of days is about 45,000, and Unix's of milliseconds 1.7e12.
    if re.search("date|stamp", heading) and not unit and (2e4 < times[0] < 8e4 or times[0] > 1e11):
        raise Error(
            f"Row {cells.rows[0]} has the date {times[0]:g}, which seems to count days or "
            "milliseconds. Write dates as 2024-03-31 12:00:00, or head the column 'time'."
        )
    if heading in ("", "unnamed:_0"):
        if all(map(str.isdecimal, cells.column("time"))) and (np.diff(times) == 1).all():
            raise Error(
                "There is no column 'time', and the first, which has no heading, seems to count "
                "the rows. Add the times, or write 'time' over it."
            )
        warn("The first column has no heading, and is taken for the times.", UserWarning)


def _check_order(times: Array, cells: Cells) -> None:
    if times.min() == times.max():
        raise Error("There is only one time. Add a row for the end of the run.")
    if (at := disorder(times)) is not None:
        before, then = cells.column("time")[at - 1 : at + 1]
        raise Error(
            f"Row {cells.rows[at]} has the time {then}, after {before}. Sort "
            "the rows by time. Two rows, and no more, may share a time, to make a jump."
        )
