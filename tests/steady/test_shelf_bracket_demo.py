"""The 3D demo, on its coarsest mesh."""

import re

import matplotlib.image
import pytest

import fxprecond as fx
from support.processes import ROOT


def test_the_bracket_from_forms_to_paraview(script, tmp_path):
    said = script(ROOT / "demos/shelf_bracket.py", "--size", 1)
    model, full = map(float, re.search(r"model (\S+), full solve (\S+)", said).groups())
    assert model == pytest.approx(full, rel=1e-3)
    assert 0.1 < full < 1
    output = tmp_path / "output"
    assert fx.load(output / "shelf_bracket.npz").report.converged
    assert 'Name="von_mises"' in next(output.glob("shelf_bracket*.vtu")).read_text()
    assert matplotlib.image.imread(output / "shelf_bracket.png").std() > 0.1
