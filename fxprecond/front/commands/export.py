"""``fxprecond export``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import fxprecond as fx
from fxprecond.base.errors import check_choice
from fxprecond.base.paths import replacing
from fxprecond.calls.loading import load_without_basis
from fxprecond.front.commands import options
from fxprecond.front.console import Status
from fxprecond.front.ranks import on_first_rank, run_together
from fxprecond.front.sources import load_problem

_OF_MODELS = (".c", ".fmu")

type _Solutions = Iterator[dict[str, Any]]


def export(
    model: options.Model,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .c or .fmu file for the model; a .pvd or .mtx file for its solutions.",
        ),
    ],
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[PROBLEM]",
            help="For solutions: a Python file, a TOML file, or a shipped problem.",
        ),
    ] = None,
    points: options.Points = None,
    at: options.At = None,
    signals: options.SignalFile = None,
    steps: options.Steps = None,
    size: options.Size = None,
    full: Annotated[
        bool, typer.Option("--full", help="Add the full solution, to compare with.")
    ] = False,
) -> None:
    """Write a model as C or as an FMU, or its solutions as fields that ParaView opens.

    A .c or .fmu file needs only MODEL. In a .pvd file, each point is a time step; a model in time
    takes one point and --signals, and gives its run. A problem from matrices has no mesh, and
    gives a Matrix Market file with a column for each solution. An eigenproblem gives each mode.

    \b
    Examples:
      fxprecond export plate.npz -o plate.fmu
      fxprecond export opus.npz opus --at e=0.01,r=10,kappa_ic=2,D=0.005 -o opus.pvd
      fxprecond export plate.npz plate.py points.csv --full -o plate.pvd
      fxprecond export heat.npz heat.py --at k=2 --signals duty.csv --steps 100 -o heat.pvd
      fxprecond export model.npz problem.toml --at k=1:10:5 -o solutions.mtx
    """
    if output.suffix.lower() in _OF_MODELS:
        if full or any(each is not None for each in (source, points, at, signals, steps, size)):
            raise fx.Error(f"A {output.suffix} file holds the whole model. Give only MODEL and -o.")
        _write_model(model, output)
        return
    check_choice("the suffix of --output", output.suffix, (".pvd", ".mtx", *_OF_MODELS))
    if source is None:
        raise typer.BadParameter(f"a {output.suffix} file needs the problem.", param_hint="PROBLEM")

    def work(comm: Any) -> Status:
        from fxprecond.problem.vector_space import VectorSpace

        on_first_rank(comm, lambda: output.parent.mkdir(parents=True, exist_ok=True))
        on_first_rank(comm, lambda: options.check_output(output))
        options.refuse_standard_input(points)
        parameters = (rom := load_without_basis(model)).parameters
        values, _ = parameters.to_values(options.chosen_points(points, at, parameters).points)
        given = options.chosen_signals(signals, steps, rom)
        if options.is_in_time(rom) and (given is None or len(values) != 1):
            raise fx.Error("A model in time is exported at one point, with --signals FILE.")
        problem = load_problem(source, size)
        rom = fx.load(model, problem)
        wanted = ".mtx" if isinstance(problem.space, VectorSpace) else ".pvd"
        if output.suffix != wanted:
            raise fx.Error(f"This kind of problem is exported as {wanted}. Rename the output.")
        places: Any = [parameters.to_points(value[None]) for value in values]
        solvers: dict[str, Any] = {"reduced": rom.reconstruct, "full": problem.solve}
        names, times = ["reduced", "full"][: 1 + full], None
        if given is not None:
            [point] = places
            subjects: list[Any] = [rom, problem]
            for name, subject in zip(names, subjects, strict=False):
                solvers[name] = subject.simulate(point, given.times, given.inputs).reconstruct
            places = times = np.unique(given.times) if steps is None else given.even_times(steps)
        solutions = ({name: solvers[name](place) for name in names} for place in places)
        if rom.kind == "eigen":
            solutions = (_modes(rom, problem if full else None, place) for place in places)
        if wanted == ".mtx":
            _write_vectors(output, solutions, comm)
        else:
            from fxprecond.forms.paraview import write_fields

            write_fields(output, solutions, times)
        print(f"{output}: {len(places)} {'point' if given is None else 'time'}(s)")
        return Status.DONE

    run_together(work)


def _modes(rom: "fx.ReducedModel", problem: "fx.Problem | None", point: Any) -> dict[str, Any]:
    modes = {f"mode{i}": rom.reconstruct(point, mode=i) for i in range(rom.count)}
    full = [] if problem is None else problem.solve(point)[1]
    return modes | {f"full_mode{i}": mode for i, mode in enumerate(full)}


def _write_model(model: Path, output: Path) -> None:
    rom = load_without_basis(model)
    output.parent.mkdir(parents=True, exist_ok=True)
    options.check_output(output, model)
    print(*rom.export(output), sep="\n")


def _write_vectors(path: Path, solutions: _Solutions, comm: Any) -> None:
    import scipy.io

    # A complex solution is a plain array where PETSc is real.
    vectors = (vector for named in solutions for vector in named.values())
    gathered = [comm.gather(getattr(vector, "array_r", vector)) for vector in vectors]

    def write() -> None:
        with replacing(path) as file:
            table = np.column_stack([np.concatenate(pieces) for pieces in gathered])
            scipy.io.mmwrite(file, table, symmetry="general")

    on_first_rank(comm, write)
