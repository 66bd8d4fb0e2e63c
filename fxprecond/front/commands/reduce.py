"""``fxprecond reduce``."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import fxprecond as fx
from fxprecond.front.assignments import parse_tolerances
from fxprecond.front.commands import options
from fxprecond.front.commands.info import print_summary
from fxprecond.front.console import Status, say
from fxprecond.front.ranks import on_first_rank, run_together
from fxprecond.front.sources import load_problem


def reduce(
    context: typer.Context,
    source: options.Problem,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The model file to write.")
    ] = Path("model.npz"),
    tol: Annotated[
        float, typer.Option(metavar="X", help="The relative error to reach; 0 runs to --max-size.")
    ] = 1e-4,
    output_tol: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="An output's absolute error to reach. Repeatable. Without --tol, nothing is "
            "asked of the field.",
        ),
    ] = None,
    projection: Annotated[
        str, typer.Option(metavar="KIND", help="auto, galerkin or preconditioned.")
    ] = "auto",
    duration: Annotated[
        float | None, typer.Option(metavar="T", help="For a problem in time: the longest run.")
    ] = None,
    max_frequency: Annotated[
        float | None,
        typer.Option(metavar="F", help="For a problem in time: the signals' highest frequency."),
    ] = None,
    max_size: Annotated[
        int, typer.Option(metavar="N", help="The largest basis; in time, 400.")
    ] = 200,
    size: options.Size = None,
    training: Annotated[
        str | None,
        typer.Option(metavar="N|FILE", help="A number of random training points, or a CSV file."),
    ] = None,
    checks: Annotated[
        int | None, typer.Option(metavar="N", help="The full solves in each check of the model.")
    ] = None,
    seed: options.Seed = 0,
    memory: Annotated[
        str | None,
        typer.Option(metavar="BYTES", help="The memory budget over all ranks, such as 4GB."),
    ] = None,
    ranks_per_factor: Annotated[
        int | None, typer.Option(metavar="N", help="The ranks that share one factorization.")
    ] = None,
    petsc: options.Petsc = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Carry on from the checkpoint, or else from the output."),
    ] = False,
    basis: Annotated[
        bool, typer.Option(help="Save the basis, which export and --resume need.")
    ] = True,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
    json: options.Json = False,
) -> None:
    """Build a reduced model of a problem, check it, and save it.

    Ctrl-C or SIGTERM saves the model of the size reached. After any other end, --resume finds
    the checkpoint beside the output. With a lower --tol, it extends a finished model.

    \b
    Examples:
      fxprecond reduce plate.py --tol 1e-4 -o plate.npz
      fxprecond reduce opus --output-tol component_rise=0.01
      fxprecond reduce heat.py --duration 600 --max-frequency 0.1 --tol 1e-3
      fxprecond reduce problem.toml --training points.csv --memory 4GB
      mpirun -n 2 fxprecond reduce opus --tol 1e-2 -o opus.npz
      mpirun -n 2 fxprecond reduce opus --tol 1e-3 -o opus.npz --resume
    """

    def is_given(option: str) -> bool:
        return getattr(context.get_parameter_source(option), "name", "") != "DEFAULT"

    def work(comm: Any) -> Status:
        from fxprecond.greedy.progress_bar import described, is_watched, listening

        def log(step: Any) -> None:
            say(f"{step.seconds:7.1f} s  {described(step)}")

        on_first_rank(comm, lambda: options.check_output(output, source, training))
        checkpoint = output.with_name(f"{output.name}.checkpoint")
        # What is left out takes the library's default.
        chosen: dict[str, Any] = {} if checks is None else {"checks": checks}
        if output_tol:
            chosen["output_tol"] = parse_tolerances(output_tol)
        if not output_tol or is_given("tol"):
            chosen["tol"] = tol
        if is_given("max_size"):
            chosen["max_size"] = max_size
        problem = load_problem(source, size)
        if training is not None:
            chosen["training"] = options.count_or_points(training, problem.parameters)
        earlier = comm.bcast(next((p for p in (checkpoint, output) if resume and p.exists()), None))
        if not quiet:
            say(problem if earlier is None else f"{problem}\nResuming from {earlier}")
        aim = chosen.get("tol", math.inf)
        with listening(False if quiet else is_watched() or log, aim, max_size) as progress:
            rom = fx.reduce(
                problem,
                projection=projection,
                duration=duration,
                max_frequency=max_frequency,
                seed=seed,
                memory=memory,
                ranks_per_factor=ranks_per_factor,
                petsc_options=options.petsc_options(petsc),
                start=None if earlier is None else fx.load(earlier, problem),
                checkpoint=checkpoint,
                progress=progress,
                **chosen,
            )
        interrupted = rom.report.reason == "interrupted"
        rom.save(output, basis=basis or interrupted)
        on_first_rank(comm, lambda: checkpoint.unlink(missing_ok=True))
        print_summary(output, rom, json=json)
        if interrupted:
            return Status.INTERRUPTED
        as_asked = (rom.report.converged or tol == 0) and not rom.report.doubts
        return Status.DONE if as_asked else Status.INACCURATE

    run_together(work)
