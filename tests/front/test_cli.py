"""The commands, called in this process."""

import csv
import inspect
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import fxprecond as fx
from fxprecond.front.commands.reduce import reduce
from support import small_problem
from support.small_problem import MEAN, solution

QUICK = ("--training", 200, "--checks", 3)
SCRIPT = """
import fxprecond as fx
from support.small_problem import FLOW, LOAD, STIFFNESS

print("a word from the script")

def make(size=30):
    terms = [("1", STIFFNESS[:size, :size]), ("v", FLOW[:size, :size])]
    return fx.from_matrices(terms, LOAD[:size], [fx.Parameter("v", 0, 2)])
"""


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize(
    "command", ["", "reduce", "solve", "simulate", "validate", "info", "export", "doctor"]
)
def test_help_has_examples(cli, command):
    assert f"fxprecond {command}" in cli(*command.split(), "--help").out.split("Examples:")[1]


def test_the_defaults_of_reduce_are_the_librarys():
    ours, librarys = (inspect.signature(call).parameters for call in (reduce, fx.reduce))
    for name in ("tol", "max_size", "seed"):
        assert ours[name].default == librarys[name].default


def test_a_wrong_command_line_has_its_own_status(cli):
    assert "--tol" in cli("reduce", "opus", "--toll", 1, status=2).err
    assert cli("--version").out.startswith("fxprecond 0.")


def test_reduce_keeps_results_and_progress_apart(cli, small, tmp_path):
    said = cli("reduce", small.toml, "--tol", 1e-5, *QUICK, "--json", "-o", "m.npz")
    facts = json.loads(said.out)
    assert facts["converged"] and facts["report"]["check"]["worst_error"] < 1e-5
    assert f"size {facts['size']:3}" in said.err and "\x1b" not in said.err
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]
    assert json.loads(cli("info", "m.npz", "--json").out) == facts
    assert "nu in [0.05, 1] (log)" in cli("info", "m.npz").out


def test_a_terminal_gets_a_bar(cli, small, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "━" in cli("reduce", small.toml, "--tol", 1e-2, *QUICK).err


def test_a_missed_tolerance_is_saved_flagged_and_can_be_extended(cli, small):
    said = cli("reduce", small.toml, "--max-size", 3, *QUICK, "-q", status=3)
    assert said.err.startswith("warning: The tolerance 0.0001 was not reached")
    assert "--max-size" in said.err and "--resume" in said.err
    first = fx.load("model.npz").report.snapshots["v"]
    assert "Resuming from model.npz" in cli("reduce", small.toml, *QUICK, "--resume").err
    report = fx.load("model.npz").report
    assert report.converged and report.snapshots["v"][:3].tolist() == first.tolist()


def test_a_tolerance_for_an_output_alone(cli, small):
    asked = ("reduce", small.toml, *QUICK, "--output-tol", "mean=1e-3", "--json")
    report = json.loads(cli(*asked, "--tol", 1e-4, "--projection", "galerkin").out)["report"]
    assert (report["tol"], report["output_tol"]) == (1e-4, {"mean": 1e-3})
    assert json.loads(cli(*asked).out)["report"]["tol"] is None
    [row] = rows_of(cli("solve", "model.npz", "--at", "nu=0.1,v=1").out)
    assert float(row["mean"]) == pytest.approx(MEAN @ solution(0.1, 1), abs=1e-3)
    assert "inf" not in cli("info", "model.npz").out
    said = cli("validate", "model.npz", small.toml, "--points", 20, "--plot", "p.svg", "--json")
    assert json.loads(said.out)["outputs_under_tol"] == {"mean": 1}
    fx.load("model.npz").truncate(1).save("cut.npz")
    cli("validate", "cut.npz", small.toml, "--points", 20, status=3)


def test_reduce_takes_training_points_and_a_solver(cli, small):
    Path("t.csv").write_text("v;nu\n0,5;0,1\n1,5;0,7\n")
    options = ("--training", "t.csv", "--petsc", "pc_type=ilu", "--no-basis")
    cli("reduce", small.toml, *options)
    assert sorted(fx.load("model.npz").report.snapshots["v"]) == [0.5, 1.5]
    assert "without its basis" in cli("validate", "model.npz", small.toml, status=1).err
    assert "PETSc" in cli("reduce", small.toml, "--petsc", "pc_type=nonesuch", status=1).err


@pytest.mark.parametrize(
    ("ending", "options", "unknowns"),
    [
        ("problem = make(); other = make(5)", (), 30),
        ("only = make(7)", (), 7),
        ("build = make", (), 30),
        ("build = make", ("--size", 9), 9),
    ],
)
def test_a_script_gives_its_problem(cli, ending, options, unknowns):
    Path("mine.py").write_text(SCRIPT + ending)
    said = cli("reduce", "mine.py", *QUICK, *options)
    assert f"for {unknowns} unknowns" in said.out
    assert "a word" in said.err and "a word" not in said.out


@pytest.mark.parametrize(
    ("ending", "options", "message"),
    [
        ("1 / 0", (), "In mine.py, line 10: ZeroDivisionError"),
        ("raise SystemExit(4)", (), "line 10: SystemExit"),
        ("def (", (), "SyntaxError"),
        ("fx.Parameter('a', 2, 1)", (), "line 10: The range"),
        ("if __name__ == '__main__': problem = make()", (), "gives no problem"),
        ("a, b = make(), make()", (), "several problems: a, b"),
        ("problem = make()", ("--size", 3), "build(size)"),
    ],
)
def test_a_faulty_script_is_named(cli, ending, options, message):
    Path("mine.py").write_text(SCRIPT + ending)
    assert message in cli("reduce", "mine.py", *options, status=1).err


@pytest.mark.parametrize("output", ["nowhere/m.npz", ".", "mine.py"])
def test_a_bad_output_is_found_before_the_work(cli, output):
    Path("mine.py").write_text(SCRIPT)
    said = cli("reduce", "mine.py", "-o", output, status=1).err
    assert repr(output) in said and "a word" not in said


def test_faults_get_one_message(cli, small):
    Path("cut.npz").write_bytes(small.model.read_bytes()[:999])
    for arguments, message in [
        (("reduce", "opsu"), "Did you mean 'opus'"),
        (("reduce", "absent.toml"), "no file 'absent.toml'"),
        (("reduce", small.toml, "--size", 3), "Leave out --size"),
        (("reduce", small.toml, "-q", "--tol", -1), "tol must be"),
        (("reduce", small.toml, "-q", "--training", "-"), "standard input"),
        (("reduce", small.toml, "-q", "--output-tol", "mean"), "name=value"),
        (("reduce", small.toml, "-q", "--output-tol", "mean=0,1"), "positive number"),
        (("reduce", small.toml, "-q", "--output-tol", "men=1"), "'mean'"),
        (("reduce", small.toml, "-q", "--projection", "galerkn"), "'galerkin'"),
        (("info", "cut.npz"), "cut.npz"),
        (("solve", small.model), "--at nu=0.05,v=0"),
        (("solve", small.model, "--at", "nu=1"), "'v' is missing"),
        (("solve", small.model, "--at", "nu=1,v=1", "-o", small.model), "also an input"),
        (("validate", small.model, small.toml, "--plot", "page.pgn"), ".png"),
        (("export", small.model, small.toml, "--at", "nu=1,v=1", "-o", "u.pvd"), ".mtx"),
    ]:
        said = cli(*arguments, status=1)
        assert said.out == "" and said.err.count("\n") == 1 and message in said.err


def test_solve_gives_the_dense_solvers_outputs(cli, small, monkeypatch):
    Path("p.csv").write_text("case;NU;v\nfirst;0,1;1,0D0\nfar;0,5;2,5\n")
    said = cli("solve", small.model, "p.csv")
    rows = rows_of(said.out)
    assert said.out.startswith("case,nu,v,mean,mean_error,error,relative_error,outside,failed\n")
    assert [row["outside"] for row in rows] == ["0", "1"] and "outside the trained" in said.err
    assert float(rows[0]["mean"]) == pytest.approx(MEAN @ solution(0.1, 1), rel=1e-5)

    facts = json.loads(cli("solve", small.model, "p.csv", "--json").out)
    assert facts["outputs"]["mean"] == [float(row["mean"]) for row in rows]
    assert facts["other_columns"] == {"case": ["first", "far"]}
    cli("solve", small.model, "p.csv", "-o", "answers.csv")
    assert Path("answers.csv").read_text() == said.out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("p.csv").read_bytes())))
    assert cli("solve", small.model, "-").out == said.out


def test_carried_text_stays_text_and_keeps_its_own_column(cli, small):
    cells = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "-2.5", 'a "b", c\nd', "007"]
    with Path("p.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["nu", "v", "=note", "mean"], *([1, 1, c, 9] for c in cells)])
    rows = rows_of(cli("solve", small.model, "p.csv").out)
    assert [row["'=note"] for row in rows] == [f"'{cell}" for cell in cells[:4]] + cells[4:]
    assert rows[0]["mean_2"] == "9" != rows[0]["mean"]


@pytest.mark.parametrize("cell", ["a;=1+1", "a\t=1+1", "a|@b", "a =1+1"])
def test_a_cell_that_a_spreadsheet_might_split_is_quoted(cli, small, cell):
    Path("p.csv").write_text(f'note,nu,v\n"{cell}",1,1\n')
    assert cli("solve", small.model, "p.csv").out.splitlines()[1].startswith(f'"{cell}",1.0,')


def test_a_singular_point_spoils_only_its_row(cli, small):
    said = cli("solve", small.model, "--at", "nu=0:1:2,v=0", "--json", status=3)
    facts = json.loads(said.out)
    assert facts["failed"] == [True, False]
    assert facts["outputs"]["mean"] == [None, pytest.approx(MEAN @ solution(1, 0), rel=1e-4)]


@pytest.mark.complex
def test_complex_outputs_have_two_columns(cli, tmp_path):
    toml = small_problem.write(tmp_path)
    toml.write_text(toml.read_text().replace('"v"', '"1j*v/9"'))
    cli("reduce", toml, *QUICK)
    exact = MEAN @ solution(0.5, 1j / 9)
    [row] = rows_of(cli("solve", "model.npz", "--at", "nu=0.5,v=1").out)
    assert complex(float(row["mean_real"]), float(row["mean_imag"])) == pytest.approx(exact, 1e-4)
    facts = json.loads(cli("solve", "model.npz", "--at", "nu=0.5,v=1", "--json").out)
    assert facts["outputs"]["mean"]["imag"] == [float(row["mean_imag"])]
    cli("validate", "model.npz", toml, "--points", 5, "--plot", "page.png")


def test_validate_measures_true_errors(cli, small):
    Path("p.csv").write_text("nu,v\n0.07,1.9\n")
    facts = json.loads(cli("validate", small.model, small.toml, "--points", "p.csv", "--json").out)
    error = solution(0.07, 1.9) - small.rom.reconstruct({"nu": 0.07, "v": 1.9}).array
    assert facts["error"] == [pytest.approx(np.linalg.norm(error), rel=1e-3)]
    said = cli("validate", small.model, small.toml, "--tol", 1e-12, "--plot", "p.svg", status=3)
    assert "With 95% confidence" in said.out
    assert "Effectivity at 100 points" in Path("p.svg").read_text()


def test_validate_refuses_another_problem(cli, small):
    shutil.copytree(small.toml.parent, "other")
    scipy.io.mmwrite("other/flow.mtx", 2 * small_problem.FLOW)
    assert "problem" in cli("validate", small.model, "other/problem.toml", status=1).err


def test_export_gives_a_column_for_each_solution(cli, small):
    cli("export", small.model, small.toml, "--at", "nu=0.1,v=1:2:2", "--full", "-o", "u.mtx")
    exact = np.transpose([solution(0.1, v) for v in (1, 1, 2, 2)])
    np.testing.assert_allclose(scipy.io.mmread("u.mtx", spmatrix=False), exact, rtol=1e-3)


def test_export_of_a_complex_solution(cli, tmp_path):
    (tmp_path / "b.txt").write_text("1.5\n2.5\n3.5\n")
    (tmp_path / "p.toml").write_text(
        'parameters.w = { low = 1, high = 2 }\nrhs = "b.txt"\n'
        'operator = [{ identity = true, coefficient = "1 + 1j*w" }]'
    )
    cli("reduce", "p.toml", "-o", "m.npz")
    cli("export", "m.npz", "p.toml", "--at", "w=2", "-o", "u.mtx")
    found = scipy.io.mmread("u.mtx", spmatrix=False)[:, 0]
    np.testing.assert_allclose(found, np.array([1.5, 2.5, 3.5]) / (1 + 2j))


def test_doctor_finds_nothing_wrong_here(cli):
    found = {each["subject"]: each for each in json.loads(cli("doctor", "--json").out)}
    assert {found[part]["state"] for part in ("mpirun", "MUMPS", "DOLFINx", "compiler")} == {"ok"}
    assert "float64 scalars" in found["PETSc"]["detail"]
