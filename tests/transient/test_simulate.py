"""A model in time against dense exponentials, at points and under signals that it has not seen."""

import json
import pickle

import numpy as np
import pytest
import scipy.signal

import fxprecond as fx
from support.rods import chain

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")

CHAIN, TOL = chain(), 1e-3
POINT = {"k": 0.4, "v": 12.0, "c": 2.0}
TIMES = np.linspace(0, 1, 201)
SIGNALS = np.column_stack([np.sin(30 * TIMES**2), 1.0 * (TIMES % 0.4 < 0.2)])
INPUTS = dict(zip("ab", SIGNALS.T, strict=True))


@pytest.fixture(scope="module")
def rom():
    return fx.reduce(CHAIN.heat(), TOL, duration=1, max_frequency=15, training=400)


def true_errors(run, states, stride=1):
    fields = [run.reconstruct(time).array.real for time in run.times[::stride]]
    return np.linalg.norm(states[::stride] - fields, axis=1)


def assert_honest(run, states):
    errors = true_errors(run, states)
    assert 0.7 < np.linalg.norm(run.error) / np.linalg.norm(errors) < 1.4
    large = errors > errors.max() / 5
    assert np.mean(abs(np.log2(run.error[large] / errors[large])) < 1) >= 0.95
    return errors.max() / np.linalg.norm(states, axis=1).max()


@pytest.mark.parametrize(
    "times", [TIMES, np.append(0, np.geomspace(1e-3, 1, 120))], ids=["even", "logarithmic"]
)
def test_the_error_is_under_tol_and_is_estimated_at_each_instant(rom, times):
    signals = np.column_stack([np.interp(times, TIMES, each) for each in SIGNALS.T])
    run = rom.simulate(POINT, times, dict(zip("ab", signals.T, strict=True)))
    states = CHAIN.heat_states(POINT, times, signals)
    error = assert_honest(run, states)
    assert error < TOL
    assert run.relative_error.max() == pytest.approx(error, rel=0.4)
    for name, wanted in zip(rom.output_names, CHAIN.sensors @ states.T, strict=True):
        errors, band = abs(run.outputs[name] - wanted), run.output_errors[name]
        assert np.mean(errors <= band) >= 0.95
        assert band.max() < 5 * errors.max()


def test_coarse_times_add_no_error(rom):
    coarse = np.array([0, 0.1, 0.55, 1])
    inputs = {"a": [0, 2, -1, 0], "b": 1}
    fine = rom.simulate(POINT, TIMES, inputs | {"a": np.interp(TIMES, coarse, inputs["a"])})
    run = rom.simulate(POINT, coarse, inputs)
    assert run.outputs["y[0]"] == pytest.approx(fine.outputs["y[0]"][[0, 20, 110, 200]], rel=1e-8)
    assert run.reconstruct(0.3).array == pytest.approx(fine.reconstruct(0.3).array, rel=1e-7)
    with pytest.raises(fx.Error, match="within the run, from 0 to 1"):
        run.reconstruct(1.1)


def test_a_time_that_is_given_twice_makes_a_jump(rom):
    def end(times, signal):
        return rom.simulate(POINT, times, {"a": signal, "b": 0}).outputs["y[0]"][-1]

    assert end([0, 0.9, 0.9, 1], [0, 0, 1, 1]) == pytest.approx(end([0, 0.1], 1), rel=1e-6)


def test_many_points_and_many_signals_are_single_runs(rom):
    points, rows = rom.parameters.sample(3), np.outer([1, 2, 3], SIGNALS[:, 0])
    runs = rom.simulate(points, TIMES, {"a": rows, "b": 1})
    last = {name: column[2] for name, column in points.items()}
    single = rom.simulate(last, TIMES, {"a": rows[2], "b": 1})
    assert runs.error.shape == runs.output_errors["y[1]"].shape == (3, 201)
    assert runs.outputs["y[1]"][2] == pytest.approx(single.outputs["y[1]"])
    assert runs.error[2] == pytest.approx(single.error)
    assert runs.reconstruct(1, index=2).array == pytest.approx(single.reconstruct(1).array)
    assert rom.simulate(last, TIMES, {"a": rows, "b": 1}).failed.shape == (3,)
    with pytest.raises(fx.Error, match="Give index="):
        runs.reconstruct(1)
    with pytest.raises(fx.Error, match="3 points, and 2 rows"):
        rom.simulate(points, TIMES, {"a": rows[:2], "b": 1})


def test_beyond_its_training_it_warns_and_stays_honest(rom):
    with pytest.warns(fx.AccuracyWarning, match="lasts 20, .* duration of 1"):
        run = rom.simulate(POINT, 20 * TIMES, INPUTS)
    assert_honest(run, CHAIN.heat_states(POINT, 20 * TIMES, SIGNALS))
    with pytest.warns(fx.AccuracyWarning, match="has .*% of its energy over max_frequency"):
        run = rom.simulate(POINT, TIMES / 300, INPUTS)
    with pytest.warns(fx.AccuracyWarning, match="estimated error reaches"):
        assert assert_honest(run, CHAIN.heat_states(POINT, TIMES / 300, SIGNALS)) > TOL
    with pytest.warns(fx.AccuracyWarning, match="outside the trained ranges"):
        assert rom.simulate(POINT | {"k": 20}, TIMES, INPUTS).outside


def test_an_unstable_point_fails_and_leaves_the_others(rom):
    with pytest.warns(fx.AccuracyWarning) as caught:
        run = rom.simulate(POINT | {"k": [1, -3]}, TIMES, INPUTS)
    assert "unstable" in str(caught[0].message)
    assert run.failed.tolist() == [False, True]
    assert np.isnan(run.outputs["y[0]"][1]).all()
    assert np.isinf(run.error[1]).all()
    assert np.isfinite(run.error[0]).all()


def test_the_frequency_response_is_the_dense_one(rom):
    frequencies = np.array([0, 0.3, 4, 15])
    response = rom.frequency_response(POINT, frequencies)
    pencils = CHAIN.stiffness(POINT) + 2j * np.pi * frequencies[:, None, None] * 2 * CHAIN.mass
    wanted = np.linalg.solve(pencils, CHAIN.loads[:, 1] * POINT["k"]) @ CHAIN.sensors[1]
    errors = abs(response.outputs["y[1]"]["b"] - wanted)
    assert (errors <= response.output_errors["y[1]"]["b"]).all()
    assert errors.max() < TOL * abs(wanted).max()
    assert response.relative_error["b"].shape == (4,)
    assert rom.frequency_response(rom.parameters.sample(2), 4).error["a"].shape == (2,)
    with pytest.warns(fx.AccuracyWarning, match="over max_frequency"):
        rom.frequency_response(POINT, 16)


def test_scipy_simulates_the_state_space_alike(rom):
    _, outputs, _ = scipy.signal.lsim(rom.state_space(POINT), SIGNALS, TIMES)
    wanted = np.column_stack([*rom.simulate(POINT, TIMES, INPUTS).outputs.values()])
    assert abs(outputs - wanted).max() < 1e-9 * abs(wanted).max()


def test_a_truncated_model_knows_its_larger_error(rom):
    run = rom.truncate(rom.size // 2).simulate(POINT, TIMES, INPUTS)
    assert assert_honest(run, CHAIN.heat_states(POINT, TIMES, SIGNALS)) > TOL


def test_the_file_simulates_with_numpy_and_scipy_alone(rom, tmp_path, run):
    rom.save(tmp_path / "rom.npz", basis=False)
    script = f"""
import sys, fxprecond as fx
run = fx.load("rom.npz").simulate({POINT}, [0, 0.5, 1], dict(a=1, b=2))
print(run.outputs["y[0]"][-1], run.error[-1])
assert not {{"mpi4py", "petsc4py", "dolfinx"}} & set(sys.modules)
"""
    here = pickle.loads(pickle.dumps(rom)).simulate(POINT, [0, 0.5, 1], {"a": 1, "b": 2})
    there = list(map(float, run("python", "-c", script).stdout.split()))
    assert there == pytest.approx([here.outputs["y[0]"][-1], here.error[-1]])
    with pytest.raises(fx.Error, match="basis=True"):
        here.reconstruct(1)


def test_calls_of_the_other_kind_of_model_say_what_to_use(rom):
    for call in (rom.solve, rom.reconstruct, rom.gradient):
        with pytest.raises(fx.Error, match="rom.simulate"):
            call(POINT)
    problem = fx.from_matrices([("k", np.eye(2))], np.ones(2), [fx.Parameter("k", 1, 2)])
    with pytest.raises(fx.Error, match="time_derivatives="):
        fx.reduce(problem, training=5, checks=0).simulate({"k": 1}, TIMES, {})
    with pytest.raises(fx.Error, match="time_derivatives="):
        fx.reduce(problem, duration=1, max_frequency=1)
    with pytest.raises(fx.Error, match="duration= and max_frequency="):
        fx.reduce(CHAIN.heat())


@pytest.mark.parametrize(
    "change", [{"operator_orders": [0, 0, 0, 7]}, {"load_orders": []}, {"inputs": list("abcdefg")}]
)
def test_a_file_whose_time_entry_is_damaged_is_refused(rom, tmp_path, change):
    rom.save(path := tmp_path / "rom.npz")
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    header["time"] |= change
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(fx.Error, match="damaged"):
        fx.load(path)
