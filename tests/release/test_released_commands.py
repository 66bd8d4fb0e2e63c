"""The commands, flags, exit statuses and columns of the releases. More may be added."""

import json
from pathlib import Path

import pytest
import typer

from fxprecond.front.cli import app
from support import heated_wall

FLAG, REPEATED, REQUIRED = "takes no value", "may be repeated", "must be given"
#: For each command: which of its arguments are required, and its options with their defaults.
COMMANDS = {
    "reduce": (
        [True],
        {
            "--output -o": Path("model.npz"),
            "--tol": 1e-4,
            "--max-size": 200,
            "--seed": 0,
            "--output-tol": REPEATED,
            "--projection": "auto",
            **dict.fromkeys(["--duration", "--max-frequency"]),
            "--petsc": REPEATED,
            "--basis --no-basis": True,
            **dict.fromkeys(["--size", "--training", "--checks", "--memory", "--ranks-per-factor"]),
            **dict.fromkeys(["--resume", "--quiet -q", "--json"], FLAG),
        },
    ),
    "solve": ([True, False], {"--at": REPEATED, "--output -o": None, "--json": FLAG}),
    "simulate": (
        [True, True, False],
        {"--at": REPEATED, "--json": FLAG} | dict.fromkeys(["--steps", "--output -o", "--plot"]),
    ),
    "validate": (
        [True, True],
        {"--points": "100", "--seed": 0, "--petsc": REPEATED, "--json": FLAG}
        | dict.fromkeys(["--tol", "--size", "--plot", "--signals", "--steps"]),
    ),
    "info": ([True], {"--json": FLAG}),
    "export": (
        [True, True, False],
        {"--output -o": REQUIRED, "--at": REPEATED, "--full": FLAG}
        | dict.fromkeys(["--size", "--signals", "--steps"]),
    ),
    "doctor": ([], {"--json": FLAG}),
}
AT = ("--at", "nu=0.3,wall=2")
SUMMARY = """file size parameters.name parameters.low parameters.high parameters.scale outputs
    converged report.tol report.reason report.snapshots.nu report.factors.nu report.notes
    report.doubts report.history.size report.history.factors report.history.estimate
    report.history.seconds report.history.error report.history.checked report.check.points
    report.check.worst_error report.check.under_tol report.check.lowest_effectivity
    report.check.highest_effectivity"""


def described(option):
    if option.required or option.multiple:
        return REQUIRED if option.required else REPEATED
    return FLAG if option.is_flag and not option.default else option.default


def keys_in(value, prefix=""):
    if isinstance(value, list) and value:
        return keys_in(value[0], prefix)
    if isinstance(value, dict) and value:
        return {key for name, item in value.items() for key in keys_in(item, f"{prefix}.{name}")}
    return {prefix[1:]}


def missing(said, keys):
    return set(keys.split()) - keys_in(json.loads(said.out))


@pytest.mark.parametrize("command", COMMANDS)
def test_arguments_and_flags(command):
    required, released = COMMANDS[command]
    taken = typer.main.get_command(app).commands[command].params
    arguments = [each for each in taken if not each.opts[0].startswith("-")]
    assert len(arguments) >= len(required)
    for argument, was_required in zip(arguments, required + [False] * len(arguments), strict=False):
        assert was_required or not argument.required
    options = {
        flag: described(each)
        for each in taken
        if each not in arguments
        for flag in (*each.opts, *each.secondary_opts)
    }
    for flags, default in released.items():
        for flag in flags.split():
            assert options.pop(flag, f"{flag} is gone") == default
    assert REQUIRED not in options.values()


def test_the_columns_of_answers(cli, model_file):
    Path("p.csv").write_text("case,nu,wall\na,0.3,2\n")
    columns = "case,nu,wall,mean,mean_error,scaled,scaled_error,error,relative_error,outside,failed"
    # A new column goes last, since a program may take the others by their places.
    header = cli("solve", model_file, "p.csv").out.splitlines()[0]
    assert f"{header},".startswith(f"{columns},")
    keys = "points.nu other_columns.case outputs.mean output_errors.mean error relative_error"
    assert not missing(cli("solve", model_file, "p.csv", "--json"), f"{keys} outside failed")


def test_the_keys_of_summaries(cli, model_file):
    assert not missing(cli("info", model_file, "--json"), SUMMARY)
    options = ("--tol", 0.01, "--training", 50, "--checks", 3, "--json")
    assert not missing(cli("reduce", heated_wall.__file__, *options), SUMMARY)
    keys = """tol under_tol coverage points.nu error relative_error estimate relative_estimate
        effectivity outputs.mean output_errors.mean output_estimates.mean"""
    said = cli("validate", model_file, heated_wall.__file__, "--points", 3, "--json")
    assert not missing(said, keys)


@pytest.mark.parametrize(
    ("ending", "status"), [("raise KeyboardInterrupt", 130), ("raise ValueError", 1)]
)
def test_the_status_of_a_script_that_stops(cli, ending, status):
    Path("mine.py").write_text(ending)
    cli("reduce", "mine.py", status=status)


def test_exit_statuses(cli, model_file, monkeypatch):
    for flag in ("-h", "--help", "--version"):
        assert "fxprecond" in cli(flag, status=0).out
    cli("solve", "absent.npz", *AT, status=1)
    cli("solve", status=2)
    cli("validate", model_file, heated_wall.__file__, "--points", 3, "--tol", 1e-9, status=3)
    cli("reduce", heated_wall.__file__, "--max-size", 1, "--training", 20, status=3)
    monkeypatch.setattr("fxprecond.load", None)  # stands for a bug
    cli("solve", model_file, *AT, status=70)
