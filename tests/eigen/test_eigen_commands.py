"""An eigenproblem in TOML, on the command line and in pictures."""

import json
import re

import numpy as np
import pytest
import scipy.io

import fxprecond as fx
from support.processes import ROOT

TOML = """
[parameters]
k = { low = 0.5, high = 2 }

[eigenvalues]
count = 2
above = 0

[[operator]]
file = "fixed.mtx"

[[operator]]
coefficient = "k"
file = "varying.mtx"

[[mass]]
identity = true
"""


@pytest.fixture
def toml(tmp_path):
    """A null vector, and two modes whose eigenvalues 1 and k cross, in a turned basis."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 9)))[0]
    parts = {"fixed": [0, 1, 0, *range(5, 11)], "varying": np.arange(9) == 2}
    for name, entries in parts.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", turn * entries @ turn.T)
    (tmp_path / "pair.toml").write_text(TOML)
    return tmp_path / "pair.toml"


def test_the_commands(toml, cli, tmp_path):
    cli("reduce", toml, "--training", 20, "--checks", 2)
    outputs = json.loads(cli("solve", "model.npz", "--at", "k=0.7", "--json").out)["outputs"]
    assert outputs == {"eigenvalue[0]": [pytest.approx(0.7)], "eigenvalue[1]": [pytest.approx(1)]}
    cli("validate", "model.npz", toml, "--points", 3, "--plot", "page.svg")
    assert "Eigenvalues" in (tmp_path / "page.svg").read_text()
    cli("export", "model.npz", toml, "--at", "k=0.7", "--full", "-o", "modes.mtx")
    modes = scipy.io.mmread(tmp_path / "modes.mtx")
    assert modes.T @ modes == pytest.approx(np.tile(np.eye(2), (2, 2)), abs=1e-9)
    lines = fx.plot.eigenvalues(fx.load("model.npz")).lines
    assert len(lines) == 2
    assert lines[0].get_ydata() == pytest.approx(lines[0].get_xdata())
    assert lines[1].get_ydata() == pytest.approx(1)


def test_an_eigenproblem_has_a_mass_and_no_load(toml):
    faults = {
        "takes no 'rhs'": TOML + "[[rhs]]\nfile = 'fixed.mtx'",
        "has no 'mass'": TOML.partition("[[mass]]")[0],
        "count must be a whole number": TOML.replace("count = 2", "count = 2.5"),
    }
    for reason, text in faults.items():
        toml.write_text(text)
        with pytest.raises(fx.Error, match=reason):
            fx.from_toml(toml)


def test_the_demo_finds_a_design_that_is_clear_of_the_motor(script, tmp_path):
    said = script(ROOT / "demos/tune_frequencies.py", "--cells", 1)
    model, full = map(float, re.search(r"model (\S+) full solve (\S+)", said).groups())
    assert model >= 0.15 and model == pytest.approx(full, abs=1e-4)
    assert (tmp_path / "output/tune_frequencies.png").exists()
