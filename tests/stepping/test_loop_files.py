"""Model files, checkpoints, the command line and pictures of a reduced loop."""

import csv
import io
import pickle
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest

import fxprecond as fx
from fxprecond.calls.problem import problem_in
from fxprecond.stepping.offline.full_runs import FullRuns
from support import loops

STORED = Path(__file__).with_name("quench-format-3.npz")
WITHOUT_PETSC = """
import sys
sys.modules["petsc4py"] = sys.modules["mpi4py"] = sys.modules["ufl"] = None
import fxprecond as fx
print(fx.load(sys.argv[1]).simulate({"k": 0.5}, [0, 2], {"film": 0.5}).relative_error.max())
"""


def assert_is_close(rom, quench, tol=1e-2):
    found = fx.validate(rom, quench.problem, 2)
    assert found.relative_error.max() < tol
    assert found.effectivity == pytest.approx(1, abs=0.4)


@pytest.mark.parallel
def test_a_stored_model_of_format_3(quench):
    assert_is_close(fx.load(STORED, quench.problem), quench)


def test_a_saved_model_needs_only_numpy(run):
    assert 0 < float(run("python", "-c", WITHOUT_PETSC, STORED).stdout) < 1e-2


def test_a_model_is_refused_by_another_loop(quench):
    for change in ({"step": 0.05}, {"initial": 1000}):
        with pytest.raises(fx.Error, match="step was|starts differ"):
            fx.load(STORED, quench.loop.problem(**change))


@pytest.mark.parallel
def test_a_checkpoint_is_resumed_to_a_lower_tolerance(quench, shared_path):
    def stop(_):
        raise fx.Error("enough")

    with pytest.raises(fx.Error, match="enough"):
        quench.loop.reduce(quench.problem, checkpoint=shared_path / "a.npz", progress=stop)
    start = fx.load(shared_path / "a.npz", quench.problem)
    assert start.report.reason == "interrupted"
    assert_is_close(fx.reduce(quench.problem, 2e-3, start=start), quench, 2e-3)


def test_a_tolerance_on_an_output(quench):
    start = fx.load(STORED, quench.problem)
    rom = fx.reduce(quench.problem, output_tol={"core": 0.05}, start=start, checks=2)
    assert fx.validate(rom, quench.problem, 3).output_errors["core"].max() < 0.05


def test_what_a_build_keeps_of_a_run_does_not_grow_with_the_steps():
    problem, held = problem_in(loops.burgers(200, 500).problem()), []
    with problem.newton({}) as newton:
        for steps in (50, 500):
            runs = FullRuns(problem, newton, problem.scheme, (steps * problem.step, 2), 1e-2, 0)
            assert sum(1 for _ in runs.run(np.array([0.05, 0.1, 0.5]))) == steps + 1
            held.append(len(pickle.dumps((runs.snapshots.span, runs.snapshots.records))))
    assert held[1] < 2 * held[0]


def test_the_commands(cli, tmp_path):
    Path("wall.py").write_text("from support import loops\nproblem = loops.quench().problem()")
    Path("film.csv").write_text("time,film\n0,0.2\n1,0.9\n2,0.4\n")
    band, drive = ("--duration", 2, "--max-frequency", 1), ("--at", "k=0.5", "--steps", 4)
    cli("reduce", "wall.py", *band, "--tol", 0.05, "--checks", 0, "-o", "wall.npz")
    assert "a time loop" in cli("info", "wall.npz").out
    said = cli("simulate", "wall.npz", "film.csv", *drive, "--plot", "run.png").out
    film = {"film": np.interp(times := np.linspace(0, 2, 5), [0, 1, 2], [0.2, 0.9, 0.4])}
    expected = fx.load("wall.npz").simulate({"k": 0.5}, times, film).outputs["core"]
    assert [float(x["core"]) for x in csv.DictReader(io.StringIO(said))] == pytest.approx(expected)
    cli("export", "wall.npz", "wall.py", "--signals", "film.csv", *drive, "--full", "-o", "w.pvd")
    series = ElementTree.parse("w.pvd").iter("DataSet")
    assert [float(each.attrib["timestep"]) for each in series] == pytest.approx(times)
    cli("validate", "wall.npz", "wall.py", "--points", 2)
    assert matplotlib.image.imread(tmp_path / "run.png").std() > 0.05
