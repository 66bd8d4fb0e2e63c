"""A model in time that a release saved in format 2, and its checkpoint. Never write them again."""

import json
from pathlib import Path

import numpy as np
import pytest

import fxprecond as fx
from support import heated_slab
from support.released import assert_stored, assert_stored_field, lacking

FILE = Path(__file__).with_name("slab-in-time-format-2.npz")
STORED = json.loads(FILE.with_suffix(".json").read_text())
TIMES = np.linspace(0, 2, 21)
RUN = {"nu": 0.2}, TIMES, {"wall": 293 + 5 * np.sin(TIMES), "power": 20 * TIMES}


@pytest.fixture(scope="module")
def slab():
    return heated_slab.build(in_time=True)


def test_it_simulates_whole_truncated_and_saved_anew(tmp_path):
    rom = fx.load(FILE)
    rom.save(tmp_path / "again.npz")
    for model in (rom, fx.load(tmp_path / "again.npz")):
        assert_stored(model.simulate(*RUN), STORED["whole"])
        response = model.frequency_response(RUN[0], [0, 0.5])
        assert_stored(abs(response.outputs["mean"]["power"]), STORED["gain"])
    assert_stored(rom.truncate(4).simulate(*RUN), STORED["truncated to 4"])


@pytest.mark.parallel
def test_it_reconstructs(slab):
    u = fx.load(FILE, slab).simulate(*RUN).reconstruct(1.3)
    assert_stored_field(u, STORED["field at 1.3"])


@pytest.mark.parametrize("name", [FILE.name, "slab-in-time-format-2-checkpoint.npz"])
def test_it_extends_and_resumes(slab, name):
    old = fx.load(FILE.with_name(name), slab)
    new = fx.reduce(slab, 3e-3, duration=2, max_frequency=1, training=40, checks=5, start=old)
    assert new.report.converged and new.size > old.size
    full = slab.simulate(*RUN).outputs["mean"]
    assert abs(new.simulate(*RUN).outputs["mean"] - full).max() < 3e-3 * np.ptp(full)


def test_the_released_attributes(slab):
    rom = fx.load(FILE, slab)
    assert isinstance(rom, fx.ReducedModel) and isinstance(slab, fx.Problem)
    assert (rom.input_names, rom.duration, rom.max_frequency) == (("wall", "power"), 2, 1)
    assert lacking(slab, "size comm dtype parameters notes interpolation_error input_names") == []
    run = "times outputs output_errors error relative_error coefficients outside failed"
    assert lacking(rom.simulate(*RUN), run) == []
    validation = fx.validate(rom, slab, 1, times=TIMES, inputs=RUN[2])
    assert isinstance(validation, fx.Validation)
    assert lacking(validation, "times inputs error_in_time estimate_in_time") == []
