"""The ``fxprecond`` command. PETSc, MPI and Matplotlib load only in the commands that use them."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from fxprecond.front import console, ranks
from fxprecond.front.commands import doctor, export, info, reduce, simulate, solve, validate

#: Plain serial programs: a rank of some other job may call them, and wants its own answer.
_SERIAL = ("solve", "simulate", "info")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    reduce.reduce,
    solve.solve,
    simulate.simulate,
    validate.validate,
    info.info,
    export.export,
    doctor.doctor,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version  # slow to import

        print(f"fxprecond {version('fxprecond')}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Reduced models of parametric linear PDEs, with error estimates close to the true error.

    \b
    Examples:
      mpirun -n 2 fxprecond reduce opus --tol 1e-2 -o opus.npz
      fxprecond solve opus.npz --at e=0.01,r=10,kappa_ic=2,D=0.005
      fxprecond validate opus.npz opus --plot opus.png

    \b
    Exit status:
      0 done                      3 done, but less accurately than asked
      1 a fault for you to mend   70 a bug in fxprecond
      2 a wrong command line      130 interrupted
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command line, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch job's locale may be ASCII
    is_serial = bool(arguments) and arguments[0] in _SERIAL
    with console.silenced(not is_serial and ranks.launched_rank() > 0), console.plain_warnings():
        try:
            app(arguments, prog_name="fxprecond")
        except SystemExit as end:
            return int(end.code or 0)
        except Exception as failure:
            return console.report(failure, sys.stderr)
    return console.Status.DONE
