"""The OPUS and matrix demos, at small sizes, on two ranks."""

import re

import matplotlib.image
import pytest

import fxprecond as fx
from support.processes import ROOT


def figures(pattern, text):
    """The numbers at each # of a pattern that matches once."""
    [found] = re.finditer(pattern.replace("#", r"(\S+)"), text)
    return map(float, found.groups())


def test_opus(run, tmp_path):
    said = run("python", ROOT / "demos/opus.py", "--size", 1, ranks=2).stdout
    low, high = figures("true error at 40 points: # to #", said)
    assert 0.5 <= low <= high <= 2
    [worst] = figures("Answered 10,000 unseen .*\nWorst estimated error: #", said)
    assert worst < 0.02
    assert fx.load(tmp_path / "output/opus.npz").report.converged
    assert matplotlib.image.imread(tmp_path / "output/opus.png").std() > 0.1


def test_opus_design(run):
    options = ("--size", 2, "--samples", 5000)
    said = run("python", ROOT / "demos/opus_design.py", *options, ranks=2).stdout
    probability, low, high = figures("passing 340 K .*: #\n *# to #", said)
    assert 0.005 < low <= probability <= high < 0.02
    [full] = figures("Full solve of that part: #", said)
    assert 339.9 < full <= 340.001


def test_matrices_from_another_code(run):
    demo = ROOT / "demos/matrices_from_another_code.py"
    said = run("python", demo, "--size", 10, ranks=2).stdout
    for index in (0, 1):
        model, direct = figures(rf"mean\[{index}\]: model # .* direct solve #", said)
        assert model == pytest.approx(direct, rel=1e-6)
