"""The commands on a model in time."""

import csv
import io
import json
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
import scipy.io

from support import small_problem
from support.rods import stepped

IN_TIME = """
[time_derivatives.1]
identity = true

[inputs]
power = "load.mtx"
"""
SCRIPT = """
from support.rods import Rod

problem = Rod().problem(initial=293)
"""
SIGNALS = "time,power,note\n0,1,on\n0.2,1,\n0.2,0,off\n1,0.5,\n"
BAND = ("--duration", 1, "--max-frequency", 10, "--tol", 1e-4, "--training", 100, "--checks", 3)


def test_from_matrices_to_runs_pictures_and_solutions(cli, tmp_path):
    toml, model = small_problem.write(tmp_path), tmp_path / "model.npz"
    toml.write_text(toml.read_text().replace('[[rhs]]\nfile = "load.mtx"', IN_TIME))
    (signals := tmp_path / "signals.csv").write_text(SIGNALS)
    assert "--duration and --max-frequency" in cli("reduce", toml, "-o", model, status=1).err
    assert json.loads(cli("reduce", toml, "-o", model, *BAND, "--json").out)["inputs"] == ["power"]

    said = cli("simulate", model, signals, "--at", "nu=0.3,v=1:2:2", "--plot", tmp_path / "run.png")
    rows = list(csv.DictReader(io.StringIO(said.out)))
    assert [(row["v"], row["note"]) for row in rows[3:5]] == [("1.0", ""), ("2.0", "on")]
    matrix = -(0.3 * small_problem.STIFFNESS + 2 * small_problem.FLOW).toarray()
    times, power = np.array([0, 0.2, 0.2 + 1e-9, 1]), np.array([[1], [1], [0], [0.5]])
    states = stepped(matrix, small_problem.LOAD[:, None], times, power)
    means = [float(row["mean"]) for row in rows[4:]]
    assert means == pytest.approx(states @ small_problem.MEAN, rel=1e-4)
    assert matplotlib.image.imread(tmp_path / "run.png").std() > 0.05

    at = ("--at", "nu=0.3,v=2")
    finer = json.loads(cli("simulate", model, signals, *at, "--steps", 10, "--json").out)
    assert len(finer["times"]) == 12
    assert finer["outputs"]["mean"][0][-1] == pytest.approx(means[-1], rel=1e-7)

    cli("export", model, toml, *at, "--signals", signals, "--full", "-o", tmp_path / "u.mtx")
    assert (
        pytest.approx(states[[-1, -1]], rel=1e-3) == scipy.io.mmread(tmp_path / "u.mtx")[:, -2:].T
    )
    options = ("--points", 2, "--signals", signals, "--steps", 20, "--plot", tmp_path / "page.png")
    assert json.loads(cli("validate", model, toml, *options, "--json").out)["under_tol"] == 1
    assert "'fxprecond simulate'" in cli("solve", model, *at, status=1).err
    assert "--signals" in cli("export", model, toml, *at, "-o", tmp_path / "u.mtx", status=1).err


def test_a_time_series_for_paraview_has_the_runs_times(cli, tmp_path):
    (script := tmp_path / "rod.py").write_text(SCRIPT)
    (signals := tmp_path / "signals.csv").write_text("t,wall,source\n5,293,0\n6,300,1\n")
    cli("reduce", script, "-o", model := tmp_path / "rod.npz", *BAND)
    options = ("--at", "k=1", "--signals", signals, "--steps", 4, "-o", tmp_path / "rod.pvd")
    cli("export", model, script, *options)
    steps = ElementTree.parse(tmp_path / "rod.pvd").iter("DataSet")
    assert [float(step.get("timestep")) for step in steps] == [5, 5.25, 5.5, 5.75, 6]


def test_a_steady_model_takes_no_signals(cli, small, tmp_path):
    assert "'fxprecond solve'" in cli("simulate", small.model, "signals.csv", status=1).err
