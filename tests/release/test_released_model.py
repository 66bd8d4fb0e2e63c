"""A model file of version 1, with boundary values that hold a parameter, and with outputs."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import fxprecond as fx
from support.released import assert_stored_field

STORED = json.loads(Path(__file__).with_name("wall-0.1.0.json").read_text())
POINTS = STORED["points"]


def assert_answers(rom, stored):
    answer = rom.solve(POINTS)
    for kind in ("outputs", "output_errors", "corrections"):
        for name, values in stored[kind].items():
            assert_allclose(getattr(answer, kind)[name], values, rtol=1e-6, err_msg=kind)
    for kind in ("error", "relative_error", "coefficients"):
        assert_allclose(getattr(answer, kind), stored[kind], rtol=1e-6, err_msg=kind)
    assert_allclose(rom.weights(POINTS), stored["weights"], rtol=1e-6)


def test_it_gives_its_stored_answers_and_again_when_saved_anew(model_file, tmp_path):
    rom = fx.load(model_file)
    assert_answers(rom, STORED["whole"])
    rom.save(tmp_path / "again.npz")
    assert_answers(fx.load(tmp_path / "again.npz"), STORED["whole"])


def test_it_truncates(model_file):
    small = fx.load(model_file).truncate(2)
    assert small.report.reason == "truncated"
    assert_answers(small, STORED["truncated to 2"])


@pytest.mark.parallel
def test_it_reconstructs(model_file, wall):
    u = fx.load(model_file, wall).reconstruct({name: row[1] for name, row in POINTS.items()})
    assert_stored_field(u, STORED["field at the second point"])


def test_it_extends(model_file, wall):
    old = fx.load(model_file, wall)
    new = fx.reduce(wall, 1e-5, training=100, checks=5, start=old)
    assert new.report.converged and new.size > old.size
    assert_allclose(new.report.snapshots["nu"][: old.size], old.report.snapshots["nu"])
    assert fx.validate(new, wall, POINTS).relative_error.max() < 3e-5
