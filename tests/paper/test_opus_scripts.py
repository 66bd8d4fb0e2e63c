"""The scripts for the paper's section 5.2, at their quick size."""

import json

import pytest

from support.processes import ROOT

SCRIPTS = ROOT / "demos" / "paper"


@pytest.fixture
def run(script, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: script(SCRIPTS / name)


def test_the_geometry_lists_the_ranges(run, tmp_path):
    printed = run("opus_geometry.py")
    assert "| kappa_ic  | 0.2    | 150  | log |" in printed
    assert (tmp_path / "opus-geometry.png").is_file()


def test_a_few_points_beat_the_galerkin_projection(run, tmp_path):
    run("opus_projection.py")
    results = json.loads((tmp_path / "opus-projection.json").read_text())
    assert results.pop("galerkin")[0] > 3
    medians = [by_size["4"][0] for kind in results.values() for by_size in kind.values()]
    assert len(medians) == 9
    assert min(medians) >= 1 and max(medians) < 1.6


def test_reuse_follows_the_ideal_greedy_and_its_estimate_the_error(run, tmp_path):
    run("opus_reduced_basis.py")
    curves = json.loads((tmp_path / "opus-reduced-basis.json").read_text())
    last = {name: curve[-1] for name, curve in curves.items()}
    # On this coarse mesh and small basis, the ratio runs from 1.3 to 1.8 with the probes' seed.
    for name in ("re-use on Y_m", "re-use on Y_m^+"):
        assert last[name]["97%"] < 2 * last["ideal"]["97%"]
        assert last[name]["intervals"][-1] == pytest.approx([1, 1], abs=0.35)
    assert max(last["standard"]["intervals"][-1]) < 0.5
    assert len(list(tmp_path.glob("*.png"))) == 3
