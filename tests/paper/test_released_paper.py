"""The names, signatures and attributes of ``fx.paper`` in version 0.1.0. More may be added."""

from pathlib import Path

import pytest

import fxprecond as fx
from support.dense_systems import Dense
from support.released import breaks, calls_in, lacking, public

CALLS = calls_in(Path(__file__).with_name("calls-0.1.0.txt"))


@pytest.mark.parametrize("name", CALLS)
def test_a_call_takes_what_it_took(name):
    assert breaks(CALLS[name], public(name)) == []


def test_names_and_attributes():
    assert "paper" in fx.__all__
    assert {name.split(".")[1] for name in CALLS} <= set(fx.paper.__all__)
    problem = Dense(8).problem()
    snapshots = fx.paper.Snapshots(problem, 4)
    basis = snapshots.ideal_greedy(2)
    assert len(snapshots) == len(snapshots.points["a"]) == 4
    assert lacking(basis, "size errors points") == []
    assert isinstance(fx.paper.project(problem, basis, method="galerkin").model, fx.ReducedModel)
    with fx.interpolate_inverse(problem, basis.points) as inverse:
        found = fx.paper.singular_values(inverse, snapshots.points)
        M, _ = fx.paper.decompose_normal_equations(inverse, training=50)
    assert lacking(found, "smallest largest condition") == []
    assert len(M) == len(M.points["a"])
