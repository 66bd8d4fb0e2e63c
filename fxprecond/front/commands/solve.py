"""``fxprecond solve``."""

import typer

import fxprecond as fx
from fxprecond.front.commands import options
from fxprecond.front.console import Status, as_json, write_text
from fxprecond.front.sheet import RESULTS, as_csv


def solve(
    model: options.Model,
    points: options.Points = None,
    at: options.At = None,
    output: options.TextFile = None,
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
    if options.is_in_time(rom):
        raise fx.Error("This model is in time. Give it signals, with 'fxprecond simulate'.")
    table = options.chosen_points(points, at, rom.parameters)
    answer = rom.solve(table.points)
    results = {key: getattr(answer, key) for key in RESULTS}
    if json:
        given = {"points": table.points, "other_columns": dict(table.others)}
        write_text([as_json(given | results), "\n"], output)
    else:
        write_text(as_csv(table, results), output)
    if answer.failed.any():
        raise typer.Exit(Status.INACCURATE)
