"""The arguments and options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters
from fxprecond.base.paths import check_writable
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.front.assignments import parse_assignments
from fxprecond.front.point_table import Table, read_points
from fxprecond.front.signal_table import Signals, read_signals

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
Problem = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM", help="A Python file, a TOML file, or a shipped problem: opus, rotating."
    ),
]
Points = Annotated[
    Path | None,
    typer.Argument(metavar="[POINTS]", help="A CSV or TSV file with a column for each parameter."),
]
At = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="A parameter's value, or low:high:count for a sweep. Repeat it, or use commas.",
    ),
]
Size = Annotated[
    int | None,
    typer.Option(metavar="N", help="The mesh size, which is passed to the problem's build()."),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed of all random choices.")]
Petsc = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="A PETSc option for a solver in place of MUMPS, such as pc_type=gamg. Repeatable.",
    ),
]
Steps = Annotated[
    int | None,
    typer.Option(metavar="N", help="Give results at this many equal steps through the signals."),
]
SignalFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="For a model in time: a CSV file of its inputs' signals."),
]
TextFile = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="A file in place of standard output."),
]
Json = Annotated[bool, typer.Option("--json", help="Give the result as JSON.")]


def chosen_points(path: Path | None, at: Sequence[str] | None, parameters: Parameters) -> Table:
    """The points of a command that takes either POINTS or ``--at``."""
    if at and path is None:
        return Table(parse_assignments(at, parameters))
    if path is not None and not at:
        return read_points(path, parameters)
    if not len(parameters) and path is None:
        return Table({})
    example = ",".join(f"{parameter.name}={parameter.low:g}" for parameter in parameters)
    raise Error(f"Give either a file of points or one such as --at {example}")


def is_in_time(model_or_problem: object) -> bool:
    return hasattr(model_or_problem, "input_names")


def in_time(rom: ReducedModel) -> ReducedModel:
    if not is_in_time(rom):
        raise Error("This model is steady, so it takes no signals. Use 'fxprecond solve'.")
    return rom


def chosen_signals(path: Path | None, steps: int | None, rom: ReducedModel) -> Signals | None:
    """The value of ``--signals``."""
    if path is None and steps is not None:
        raise Error("--steps divides a file of signals. Give --signals too.")
    refuse_standard_input(path)
    return None if path is None else read_signals(path, in_time(rom).input_names)


def count_or_points(text: str, parameters: Parameters) -> int | dict[str, Array]:
    """The value of an option that takes a number of random points, or a file of points."""
    if text.isdecimal():
        return int(text)
    refuse_standard_input(Path(text))
    return read_points(Path(text), parameters).points


def refuse_standard_input(path: Path | None) -> None:
    """``mpirun`` gives standard input to one rank, and lets the others wait for it."""
    if path == Path("-"):
        raise Error("Only 'fxprecond solve' and 'simulate' read standard input. Give a file.")


def petsc_options(given: Sequence[str] | None) -> dict[str, str | None] | None:
    pairs = (option.partition("=") for option in given or ())
    return {name: value or None for name, _, value in pairs} or None


def check_output(output: Path, *inputs: Path | str | None) -> None:
    """Refuse now a file that could not be written later, or that the command reads."""
    if any(given is not None and Path(given).resolve() == output.resolve() for given in inputs):
        raise Error(f"The output {str(output)!r} is also an input. Choose another name for it.")
    check_writable(output)
