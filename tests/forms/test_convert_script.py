"""The demo that converts a DOLFINx script, on two ranks."""

import pytest

from support.processes import ROOT


def test_the_converted_script_agrees_with_the_original(run):
    printed = run("python", ROOT / "demos" / "convert_script.py", ranks=2).stdout
    lines = dict(line.split(": ", 1) for line in printed.splitlines())
    full = float(lines["root temperature, full"])
    assert full == pytest.approx(1.7755, rel=0.01)  # the one-dimensional fin with a cooled tip
    assert float(lines["root temperature, reduced"]) == pytest.approx(full, rel=1e-6)
    assert float(lines["worst relative error against the script"]) < 3e-5
    assert float(lines["root temperature with it"]) == pytest.approx(2, abs=1e-3)
