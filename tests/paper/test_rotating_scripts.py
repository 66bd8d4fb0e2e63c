"""The scripts for the paper's sections 2 and 5.1, at their quick size."""

import json
import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from support.processes import ROOT


@pytest.fixture
def results_of(monkeypatch, tmp_path):
    """Run a script at its quick size. Returns its numbers, having counted its pictures."""
    folder = ROOT / "demos" / "paper"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "argv", ["script", "--out", str(tmp_path)])

    def results(script, pictures=1):
        runpy.run_path(str(folder / f"{script}.py"))
        assert len(list(tmp_path.glob("*.png"))) == pictures
        return json.loads(next(tmp_path.glob("*.json")).read_text())

    yield results
    plt.close("all")


def test_the_srht_table_follows_from_an_eight_for_a_four(results_of):
    results = results_of("sketch_theory")
    amended = results["P-SRHT with ln(8 ...)"]
    np.testing.assert_allclose(amended["ours"], amended["paper"], rtol=3e-6, atol=1)
    assert np.less(results["P-SRHT"]["ours"], results["P-SRHT"]["paper"]).all()


def test_projections_beat_the_baselines(results_of):
    results = results_of("rotating_strategies", pictures=2)
    assert results["terms"] == [5, 3]
    nested = ("$Y_m$", r"$Y_m^{\bar\kappa}$", "$Y_m^+$", "Shepard", "nearest neighbour")
    assert (np.diff([results[name]["mean residual"] for name in nested]) > 0).all()


def test_more_columns_give_better_weights(results_of):
    for coarse, fine in results_of("rotating_sketches").values():
        assert fine < coarse / 2


def test_the_greedy_lowers_the_condition_number(results_of):
    results = results_of("rotating_greedy")
    for norm in ("P-SRHT", "exact"):
        assert results[f"κ, {norm}"][-1] < results[f"κ, {norm}"][1] / 2
