"""``fxprecond validate``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import fxprecond as fx
from fxprecond.calls.loading import load_without_basis
from fxprecond.front.commands import options
from fxprecond.front.console import Status, as_json, say
from fxprecond.front.pictures import check_picture, save_picture
from fxprecond.front.ranks import on_first_rank, run_together
from fxprecond.front.sources import load_problem

#: A model passes if at least this fraction of the true errors is under the tolerance.
_PASS = 0.95
_ARRAYS = (
    "points error relative_error scaled_error estimate relative_estimate effectivity "
    "outputs output_errors output_estimates"
)


def validate(
    model: options.Model,
    source: options.Problem,
    points: Annotated[
        str, typer.Option(metavar="N|FILE", help="A number of random points, or a CSV file.")
    ] = "100",
    tol: Annotated[
        float | None, typer.Option(metavar="X", help="A tolerance in place of the model's own.")
    ] = None,
    signals: options.SignalFile = None,
    steps: options.Steps = None,
    size: options.Size = None,
    seed: options.Seed = 0,
    petsc: options.Petsc = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a page of pictures: PNG, PDF or SVG.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Compare a model and its error estimate with full solves.

    The status is 3 if fewer than 95% of the true errors are under the tolerance, for the field
    or for an output that has its own.

    \b
    Examples:
      fxprecond validate plate.npz plate.py --plot plate.png
      mpirun -n 2 fxprecond validate opus.npz opus --points 200 --json
    """

    def work(comm: Any) -> Status:
        if plot is not None:
            on_first_rank(comm, lambda: check_picture(plot))
        chosen = options.count_or_points(points, (rom := load_without_basis(model)).parameters)
        drive: dict[str, Any] = {}
        if given := options.chosen_signals(signals, steps, rom):
            given = given.refined(steps)
            drive = {"times": given.times, "inputs": given.inputs}
        problem = load_problem(source, size)
        rom = fx.load(model, problem)
        say(f"Comparing {model} with full solves of {problem.size:,} unknowns")
        solver = options.petsc_options(petsc)
        result = fx.validate(
            rom, problem, chosen, tol=tol, seed=seed, petsc_options=solver, **drive
        )
        under_tol = np.mean(result.scaled_error <= result.tol)
        outputs_under_tol = {
            name: np.mean(result.output_errors[name] <= bound)
            for name, bound in rom.report.output_tol.items()
        }
        facts = {"tol": result.tol, "under_tol": under_tol, "coverage": result.coverage()}
        by_output = {"outputs_under_tol": outputs_under_tol}
        arrays = {key: getattr(result, key) for key in _ARRAYS.split()}
        print(as_json(facts | by_output | arrays) if json else result, flush=True)
        for name, share in outputs_under_tol.items():
            say(f"{share:.1%} of the errors of {name} are under {rom.report.output_tol[name]:g}.")
        if plot is not None:
            worst = np.argmax(result.relative_error)
            point = {name: column[worst] for name, column in result.points.items()}
            field = None if options.is_in_time(rom) else rom.reconstruct(point)
            figure = fx.plot.summary(rom, result, solution=field)
            on_first_rank(comm, lambda: save_picture(figure, plot))
        shares = [under_tol if result.tol else 1, *outputs_under_tol.values()]
        return Status.DONE if min(shares) >= _PASS else Status.INACCURATE

    run_together(work)
