"""The demos in time, at small sizes."""

import re
import runpy
import sys

import matplotlib.image
import pytest

from support.processes import ROOT


@pytest.fixture
def demo(capsys, monkeypatch, tmp_path):
    """Runs one in this process, and gives a function from a pattern to the numbers at its #."""

    def run(name, *options):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, options)])
        runpy.run_path(str(ROOT / "demos" / name))
        said = capsys.readouterr().out
        return lambda pattern: map(float, re.search(pattern.replace("#", r"(\S+)"), said).groups())

    return run


def test_a_converted_time_loop(demo):
    figures = demo("convert_time_loop.py")
    script, model, estimate = figures("steps: # K\n.*model: # K\nits estimate: # K")
    assert model <= estimate < 0.01 < script < 0.3


def test_a_struck_beam(demo, tmp_path):
    figures = demo("struck_beam.py", "--size", 1, "--samples", 20)
    # Euler and Bernoulli's beam has 104.4 Hz, and Rayleigh's quotient takes 10% off for the joint.
    assert list(figures("frequency of one beam: # Hz")) == pytest.approx([94], abs=1.5)
    error, estimate = figures("greatest error: # mm, estimated # mm")
    assert error < estimate < 1e-4
    assert matplotlib.image.imread(tmp_path / "output/struck_beam.png").std() > 0.1


def test_a_duty_cycle(demo):
    figures = demo("opus_duty_cycle.py", "--size", 1, "--tol", 0.2)
    error, estimate = figures("greatest error: # K, estimated # K")
    assert error < estimate < 20
    assert list(figures("Longest turn under 350 K: # s")) == pytest.approx([56], abs=10)
