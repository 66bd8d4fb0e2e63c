"""One model with regions, boundary values and an offset, through the whole product."""

import json
import pickle
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import fxprecond as fx
from support import residuals

TOL = 1e-3
POINT = {"wall": 321.0, "emissivity": 0.7, "k": 1.5}


@pytest.fixture(scope="module")
def plate():
    script = residuals.radiator()
    script.rom = fx.reduce(script.problem, TOL, training=150, checks=10)
    return script


@pytest.mark.parallel
def test_it_meets_the_tolerance_and_knows_its_error_against_the_script(plate):
    found = fx.validate(plate.rom, plate.problem, 30, solve=plate.solve)
    assert plate.rom.report.converged and not plate.rom.report.doubts
    assert 0.6 < found.effectivity.min() <= found.effectivity.max() < 1.5
    # The 293 K do not count: the tolerance is relative to at most the 37 K over them.
    assert found.error.max() < TOL * 37
    assert 2 * found.relative_error.max() < found.scaled_error.max() < TOL
    assert plate.rom.report.varying < 0.5
    for name, errors in found.output_errors.items():
        assert np.mean(errors <= found.output_estimates[name]) >= 0.9
        assert np.median(found.output_estimates[name] / abs(found.outputs[name])) < TOL


@pytest.mark.parallel
def test_full_solves_and_outputs_are_the_scripts(plate, shared_path):
    ours, theirs = plate.problem.solve(POINT), plate.solve(POINT)
    assert ours.x.array == pytest.approx(theirs.x.array, abs=1e-8)
    outputs = plate.problem.evaluate(ours, POINT)
    assert outputs["loss"] == pytest.approx(residuals.integral(plate.loss), rel=1e-9)
    plate.rom.save(shared_path / "plate.npz")
    loaded = fx.load(shared_path / "plate.npz", plate.problem)
    assert loaded.solve(POINT).outputs == plate.rom.solve(POINT).outputs
    assert loaded.reconstruct(POINT).x.array == pytest.approx(theirs.x.array, abs=0.03)
    assert loaded.solve(POINT).outputs == pytest.approx(outputs, rel=TOL)


def test_a_batch_answers_as_its_points_do(plate):
    points = plate.rom.parameters.sample(700)
    batch = pickle.loads(pickle.dumps(plate.rom)).solve(points)
    for index in (0, 699):
        one = plate.rom.solve({name: column[index] for name, column in points.items()})
        assert batch.coefficients[index] == pytest.approx(one.coefficients, rel=1e-8)
        assert batch.error[index] == pytest.approx(one.error, rel=1e-5)
    assert plate.rom.solve({name: [] for name in POINT}).outputs["loss"].shape == (0,)


def test_gradients_are_those_of_full_solves(plate):
    def outputs(name, change):
        point = POINT | {name: POINT[name] + change}
        return plate.problem.evaluate(plate.problem.solve(point), point)

    gradient = plate.rom.gradient(POINT)
    for name in POINT:
        ahead, behind = outputs(name, 1e-3), outputs(name, -1e-3)
        for output, slopes in gradient.items():
            assert slopes[name] == pytest.approx((ahead[output] - behind[output]) / 2e-3, rel=0.01)


def test_a_truncated_model_knows_its_larger_error(plate):
    found = fx.validate(plate.rom.truncate(3), plate.problem, 10)
    assert np.median(found.error) > 3 * np.median(plate.rom.solve(found.points).error)
    assert found.effectivity == pytest.approx(1, abs=0.3)


def test_a_checkpoint_is_resumed_to_an_output_tolerance(plate, tmp_path):
    def stop(step):
        if step.size > 1:
            raise RuntimeError("power cut")

    options = {"training": 150, "checks": 10, "output_tol": {"far": 1e-3}}
    with pytest.raises(fx.Error, match="power cut"):
        fx.reduce(plate.problem, checkpoint=tmp_path / "plate.npz", progress=stop, **options)
    start = fx.load(tmp_path / "plate.npz")
    rom = fx.reduce(plate.problem, start=start, **options)
    assert start.report.reason == "interrupted" and rom.report.converged
    assert rom.report.history[0].estimate == start.report.history[0].estimate
    assert fx.validate(rom, plate.problem, 15).output_errors["far[0]"].max() < 1e-3


def test_a_point_where_newton_fails_is_flagged_alone(plate):
    with pytest.warns(fx.AccuracyWarning) as heard:
        answer = plate.rom.solve(POINT | {"wall": [300, 1e200]})
    assert any("Newton's method failed" in str(each.message) for each in heard)
    assert answer.failed.tolist() == [False, True] and answer.error[1] == np.inf
    assert np.isnan(answer.outputs["loss"]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("residual.0.operations", -1, 999),
        ("residual.0.operands", (-1, 0), 10**6),
        ("residual.0.results", 0, -1),
        ("residual.0.tangents", (0, 1), 5),
        ("residual.slots", (0, 0), 1),
        ("outputs.0.numbers", 0, np.nan),
        ("header", "operations", "exec"),
    ],
)
def test_damaged_steps_are_refused_on_loading(plate, tmp_path, name, place, value):
    plate.rom.save(path := tmp_path / "plate.npz")
    arrays = dict(np.load(path))
    if name == "header":
        header = json.loads(arrays[name].tobytes())
        header["residual"][place][4] = value
        arrays[name] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    else:
        arrays[name][place] = value
    np.savez(path, **arrays)
    with pytest.raises(fx.Error, match="is damaged"):
        fx.load(path)


def test_another_problems_model_is_refused(plate):
    other = residuals.radiator(MPI.COMM_SELF, exponent=3.9).problem
    with pytest.raises(fx.Error, match="their forms, data or boundary values differ"):
        fx.validate(plate.rom, other)


def test_the_stored_file_answers_without_petsc(plate, run):
    path = Path(__file__).with_name("radiator-format-3.npz")
    code = (
        f"import sys, fxprecond as fx; rom = fx.load({str(path)!r});"
        f"print(rom.solve({POINT}).outputs['loss']);"
        "assert not {'petsc4py', 'mpi4py', 'ufl'} & set(sys.modules)"
    )
    plate.solve(POINT)
    loss = float(run("python", "-c", code).stdout)
    assert loss == pytest.approx(residuals.integral(plate.loss), rel=TOL)


def test_the_command_line_and_the_plots_take_it(plate, cli, tmp_path):
    plate.rom.save(tmp_path / "plate.npz")
    script = "from support.residuals import radiator\nproblem = radiator().problem\n"
    (tmp_path / "plate.py").write_text(script)
    at = "wall=321,emissivity=0.7,k=1.5"
    assert "quadrature point(s)" in cli("info", "plate.npz").out
    assert (
        f"{plate.rom.solve(POINT).outputs['loss']:.5g}"[:5]
        in cli("solve", "plate.npz", "--at", at).out
    )
    cli("export", "plate.npz", "plate.py", "--at", at, "--full", "-o", "plate.pvd")
    assert "reduced" in next(tmp_path.rglob("*.vtu")).read_text()
    validation = fx.validate(plate.rom, plate.problem, 4)
    figure = fx.plot.summary(plate.rom, validation, solution=plate.rom.reconstruct(POINT))
    assert all(axes.has_data() for axes in figure.axes)
