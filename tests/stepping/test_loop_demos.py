"""The demos of time loops, at small sizes."""

import re

import matplotlib.image
import pytest

from support.processes import ROOT


@pytest.mark.parametrize(
    ("name", "size", "most"), [("weld_pass", 5, 150), ("pulsing_flow", 2, 0.04)]
)
def test_a_demo(script, tmp_path, name, size, most):
    said = script(ROOT / "demos" / f"{name}.py", "--size", size, "--steps", 12, "--tol", 0.05)
    error, band = map(float, re.search(r"error: ([^ ,]+).*estimated (\S+)", said).groups())
    assert error < 1.5 * band < most
    assert name != "weld_pass" or "starts at 293 K" in said
    assert matplotlib.image.imread(tmp_path / "output" / f"{name}.png").std() > 0.1
