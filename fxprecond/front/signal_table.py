"""Input signals in a text file: a column of times, and a column for each input."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.front.point_table import read_columns
from fxprecond.model.signals import checked_times, disorder

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Signals:
    times: Array  # increasing
    inputs: dict[str, Array]
    others: Sequence[tuple[str, Sequence[str]]] = ()

    def even_times(self, steps: int) -> Array:
        if check_count("--steps", steps) > MAX_STEPS:
            raise Error(f"--steps is {steps:,}, and the limit is {MAX_STEPS:,}. Use fewer.")
        return np.linspace(self.times[0], self.times[-1], steps + 1)

    def refined(self, steps: int) -> "Signals":
        """The same signals, at their own times and at those of this many equal steps."""
        even = self.even_times(steps)
        places = np.interp(self.times, even, np.arange(len(even)))
        taken = np.rint(places)[abs(places - np.rint(places)) < 1e-6].astype(int)
        times = np.union1d(self.times, np.delete(even, taken))
        return Signals(times, {n: np.interp(times, self.times, w) for n, w in self.inputs.items()})


def read_signals(path: Path, names: Sequence[str]) -> Signals:
    """As for a file of points. Two rows with the same time make a jump."""
    if "time" in names:
        raise Error("An input is named 'time', as the file's own column is. Rename the input.")
    table = read_columns(path, ["time", *names], "samples", {} if "t" in names else {"time": "t"})
    inputs = dict(table.points)
    times = inputs.pop("time")
    if times.min() == times.max():
        raise Error(f"In {path}: There is only one time. Add a row for the end of the run.")
    if (place := disorder(times)) is not None:
        raise Error(
            f"In {path}: Row {table.rows[place]} has the time {times[place]:g}, after "
            f"{times[place - 1]:g}. Sort the rows by time. Two rows, and no more, may share a "
            "time, to make a jump."
        )
    return Signals(checked_times(times), inputs, table.others)
