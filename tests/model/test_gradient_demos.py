"""The demos of optimisation and identification, at small sizes."""

import re

import matplotlib.image
import numpy as np
import pytest

from support.processes import ROOT


def test_the_best_cantilever_is_that_of_beam_theory(script, tmp_path):
    said = script(ROOT / "demos/optimise_shape.py", "--cells", 2)
    model, full = map(float, re.search(r"model (\S+) full solves (\S+)", said).groups())
    assert model == pytest.approx(full, rel=1e-3)
    assert full == pytest.approx(16 / 27, rel=0.02)
    assert matplotlib.image.imread(tmp_path / "output/optimise_shape.png").std() > 0.1


def test_the_posterior_holds_the_true_materials(script, tmp_path):
    demo = ROOT / "demos/identify_materials.py"
    said = script(demo, "--cells", 6, "--samples", 4000)
    rows = re.findall(r"true (\S+) fit (\S+) 95% in (\S+) to (\S+)", said)
    true, fit, low, high = np.array(rows, float).T
    assert len(rows) == 4 and (high / low < 1.5).all()
    assert ((low < true) & (true < high) & (low < fit) & (fit < high)).all()
    assert matplotlib.image.imread(tmp_path / "output/identify_materials.png").std() > 0.1
