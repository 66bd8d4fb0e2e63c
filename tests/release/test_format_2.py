"""A steady model of format 2, with an offset and a quadratic output, and its checkpoint."""

import json
from pathlib import Path

import numpy as np
import pytest

import fxprecond as fx
from support import heated_slab, penalised_rod
from support.finite_differences import whole
from support.released import assert_stored, assert_stored_field

FILE = Path(__file__).with_name("slab-format-2.npz")
STORED = json.loads(FILE.with_suffix(".json").read_text())
POINTS = STORED["points"]


@pytest.fixture(scope="module")
def slab():
    return heated_slab.build(in_time=False)


def test_it_answers_whole_truncated_and_saved_anew(tmp_path):
    rom = fx.load(FILE)
    rom.save(tmp_path / "again.npz")
    cases = [(rom, "whole"), (fx.load(tmp_path / "again.npz"), "whole")]
    for model, name in [*cases, (rom.truncate(2), "truncated to 2")]:
        answer = model.solve(POINTS)
        more = {"weights": model.weights(POINTS), "gradient": model.gradient(POINTS)}
        assert_stored(vars(answer) | more | {"coefficients": answer.coefficients}, STORED[name])


@pytest.mark.parallel
def test_it_reconstructs(slab):
    u = fx.load(FILE, slab).reconstruct({name: row[1] for name, row in POINTS.items()})
    assert_stored_field(u, STORED["field at the second point"])


@pytest.mark.parametrize("name", ["slab-format-2.npz", "slab-format-2-checkpoint.npz"])
def test_it_extends_and_resumes(slab, name):
    old = fx.load(FILE.with_name(name), slab)
    new = fx.reduce(slab, 1e-5, training=40, checks=5, start=old)
    assert new.report.converged and new.size > old.size
    assert new.report.snapshots["nu"][: old.size] == pytest.approx(old.report.snapshots["nu"])
    assert fx.validate(new, slab, POINTS).relative_error.max() < 1e-6


def test_a_call_for_another_kind_is_refused(slab):
    rom = fx.load(FILE)
    for call in (rom.simulate, slab.simulate, rom.frequency_response):
        with pytest.raises(fx.Error, match="which is steady.*time_derivatives="):
            call(POINTS, [0, 1])
    assert not hasattr(rom, "duration")


@pytest.mark.parallel
def test_a_model_that_kept_its_penalty_rows_opens_whole():
    """The file is ``fx.reduce(penalised_rod.build(), 1e-2, training=50, checks=5)``."""
    problem, point, u = penalised_rod.build(), penalised_rod.POINT, penalised_rod.solution()
    rom = fx.load(Path(__file__).with_name("penalty-format-2.npz"), problem)
    assert problem.size == len(u) - 1
    assert np.linalg.norm(whole(rom.reconstruct(point)) - u) < 1e-2 * np.linalg.norm(u)
    assert fx.validate(rom, problem, 5).relative_error.max() < 1e-2
    finer = fx.reduce(problem, 1e-3, training=50, checks=5, start=rom)
    assert finer.size > rom.size
    assert np.linalg.norm(whole(finer.reconstruct(point)) - u) < 1e-3 * np.linalg.norm(u)
