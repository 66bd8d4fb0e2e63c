"""``fxprecond simulate``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import fxprecond as fx
from fxprecond.calls.loading import load_without_basis
from fxprecond.front.commands import options
from fxprecond.front.console import Status, as_json, write_text
from fxprecond.front.pictures import check_picture, save_picture
from fxprecond.front.point_table import Table
from fxprecond.front.sheet import RESULTS, as_csv
from fxprecond.front.signal_table import Signals, read_signals

_MOST_ROWS = 20_000_000


def simulate(
    model: options.Model,
    signals: Annotated[
        Path,
        typer.Argument(
            metavar="SIGNALS",
            help="A CSV or TSV file with the column 'time' and a column for each input.",
        ),
    ],
    points: options.Points = None,
    at: options.At = None,
    steps: options.Steps = None,
    output: options.TextFile = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the outputs: PNG, PDF or SVG.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Run a model in time, and give its outputs and error estimates as CSV. It needs no DOLFINx.

    The signals are linear between their rows, and two rows with the same time make a jump.
    SIGNALS may be - for standard input.

    \b
    Examples:
      fxprecond simulate plate.npz signals.csv --at k=0.1 > run.csv
      fxprecond simulate plate.npz duty.csv --at k=0.05:0.5:4 --steps 1000 --plot runs.png
      fxprecond simulate plate.npz signals.csv points.csv --json
    """
    if output is not None:
        options.check_output(output, model, signals, points)
    if plot is not None:
        check_picture(plot)
    rom = options.in_time(load_without_basis(model))
    table = options.chosen_points(points, at, rom.parameters)
    given = read_signals(signals, rom.input_names).refined(steps)
    if (rows := len(given.times) * max(map(len, table.points.values()), default=1)) > _MOST_ROWS:
        raise fx.Error(f"That makes {rows:,} rows, and the limit is {_MOST_ROWS:,}. Use fewer.")
    run = rom.simulate(table.points, given.times, given.inputs)
    if json:
        asked = {"points": table.points, "times": given.times, "inputs": given.inputs}
        write_text([as_json(asked | {key: getattr(run, key) for key in RESULTS}), "\n"], output)
    else:
        write_text(as_csv(*_in_rows(table, given, run)), output)
    if plot is not None:
        save_picture(fx.plot.run_page(run), plot)
    if run.failed.any():
        raise typer.Exit(Status.INACCURATE)


def _in_rows(table: Table, given: Signals, run: Any) -> tuple[Table, dict[str, Any]]:
    """A row for each point and time, with the times of one point together."""
    runs, count = np.size(run.failed), len(given.times)
    columns = {name: np.repeat(column, count) for name, column in table.points.items()}
    signals = {"time": given.times} | given.inputs
    columns |= {n + "_" * (n in columns): np.tile(column, runs) for n, column in signals.items()}
    others = [(head, [c for c in cells for _ in range(count)]) for head, cells in table.others]
    others += [(head, list(cells) * runs) for head, cells in given.others]
    results: dict[str, Any] = {
        key: {name: each.ravel() for name, each in getattr(run, key).items()} for key in RESULTS[:2]
    }
    results |= {key: getattr(run, key).ravel() for key in RESULTS[2:4]}
    results |= {key: np.repeat(getattr(run, key), count) for key in RESULTS[4:]}
    return Table(columns, others), results
