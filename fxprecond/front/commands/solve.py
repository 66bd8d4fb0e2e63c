"""``fxprecond solve``."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

import fxprecond as fx
from fxprecond.base.paths import replacing
from fxprecond.front.commands import options
from fxprecond.front.console import Status, as_json
from fxprecond.front.sheet import as_csv

_RESULTS = ("outputs", "output_errors", "error", "relative_error", "outside", "failed")


def solve(
    model: options.Model,
    points: options.Points = None,
    at: options.At = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A file in place of standard output."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Give outputs and error estimates at some points, as CSV. It needs no DOLFINx.

    POINTS may be - for standard input.

    \b
    Examples:
      fxprecond solve opus.npz points.csv > answers.csv
      fxprecond solve opus.npz --at e=0.01,r=10,kappa_ic=2,D=0.005 --json
      fxprecond solve opus.npz --at e=0.01,r=10,kappa_ic=2 --at D=5e-4:1e-2:50
    """
    if output is not None:
        options.check_output(output, model, points)
    rom = fx.load(model)
    table = options.chosen_points(points, at, rom.parameters)
    answer = rom.solve(table.points)
    if json:
        given = {"points": table.points, "other_columns": dict(table.others)}
        _write([as_json(given | {key: getattr(answer, key) for key in _RESULTS}), "\n"], output)
    else:
        _write(as_csv(table, answer), output)
    if answer.failed.any():
        raise typer.Exit(Status.INACCURATE)


def _write(pieces: Iterable[str], output: Path | None) -> None:
    """Write UTF-8, whatever the locale."""
    if output is None:
        sys.stdout.buffer.writelines(map(str.encode, pieces))
        sys.stdout.flush()
    else:
        with replacing(output) as file:
            file.writelines(map(str.encode, pieces))
