"""The C library beside NumPy, on linear models in time."""

import pickle

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from support.exported import sanitized, wider
from support.processes import ROOT
from support.rods import chain

pytestmark = pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
RNG = np.random.default_rng(0)
TIMES = {
    "even": np.linspace(1, 2, 41),
    "uneven": np.cumsum(RNG.uniform(0.001, 0.05, 40)),
    "jumps": np.repeat(np.linspace(0, 1, 21), 2)[1:-1],
}
QUICK = {"duration": 1, "max_frequency": 2, "training": 30, "checks": 2}


def constrained():
    """A chain whose mean is held to the second input by a force: the mass is singular."""
    rod = chain(12)
    mass, left, right = (np.pad(each, (0, 1)) for each in (rod.mass, rod.left, rod.right))
    left[-1, :-1], left[:-1, -1] = -1, 1
    last = np.eye(13)[-1]
    return fx.from_matrices(
        [("1", left), ("k", right)],
        None,
        [fx.Parameter("k", 0.5, 2)],
        time_derivatives={1: mass},
        inputs={"a": np.append(rod.loads[:, 0], 0), "b": last},
        outputs={"y": np.eye(13)[3], "force": last},
    )


def growing():
    """It is unstable for k < 0."""
    return fx.from_matrices(
        [("k", np.diag([1.0, 2.0]))],
        None,
        [fx.Parameter("k", 1, 2)],
        time_derivatives={1: np.diag([1, 1e-13])},
        inputs={"a": np.ones(2)},
        outputs={"y": np.ones(2)},
    )


@pytest.fixture(scope="module")
def models():
    rod = chain(20)
    problems = {
        "steady start": rod.heat(rhs=rod.loads[:, 1], initial="steady"),
        "second order": rod.string(initial={0: rod.sensors[0], 1: rod.sensors[1]}),
        "algebraic": constrained(),
        "stiff": growing(),
    }
    slab = fx.load(ROOT / "tests/transient/slab-in-time-format-2.npz")
    return {name: fx.reduce(each, 1e-2, **QUICK) for name, each in problems.items()} | {
        "slab": slab
    }


def signals(rom, times):
    return {
        name: 3 + np.sin((k + 2) * times) + 0.1 * RNG.random(len(times))
        for k, name in enumerate(rom.input_names)
    }


def assert_outputs(found, wanted, rtol=1e-7):
    for name, values in wanted.outputs.items():
        assert_allclose(found[name], values, 0, rtol * np.nanmax(abs(values)), err_msg=name)


@pytest.mark.parametrize("name", ["slab", "steady start", "second order", "algebraic", "stiff"])
def test_it_runs_as_numpy_does(models, name):
    rom, fast = models[name], models[name].compiled()
    points = wider(rom.parameters, 3)
    for times in TIMES.values():
        inputs = signals(rom, times)
        found, wanted = fast.simulate(points, times, inputs), rom.simulate(points, times, inputs)
        assert not found.failed.any() and found.outside.any()
        assert_outputs(found.outputs, wanted)
        assert any((found.outputs[n] != wanted.outputs[n]).any() for n in rom.output_names)
    assert_array_equal(pickle.loads(pickle.dumps(found)).error, wanted.error)


def test_an_unstable_or_singular_point_spoils_only_itself(models):
    rom, run = models["slab"], ({"nu": [-1.0, 0.2]}, TIMES["even"], {"wall": 300, "power": 1})
    found, wanted = rom.compiled().simulate(*run), rom.simulate(*run)
    assert found.failed.tolist() == wanted.failed.tolist() == [True, False]
    assert_outputs(found.outputs, wanted)


@pytest.mark.parametrize("name", ["slab", "algebraic"])
def test_step_by_step_under_the_sanitizers(models, name, tmp_path):
    rom = models[name]
    times = np.cumsum([0, 1e-7, *RNG.uniform(0, 0.03, 10), 0, *[0.02] * 30, 5])
    point, inputs = {each.name: each.low for each in rom.parameters}, signals(rom, times)
    calls = np.column_stack([np.diff(times, prepend=0), *inputs.values()]).tolist()
    calls[0][1:1] = point.values()
    answers, wanted = sanitized(rom, tmp_path), rom.simulate(point, times, inputs)
    outside, failed, *rest = answers([*calls, [0.1, np.nan, 0], calls[-1]])
    assert not outside.any() and failed.tolist() == [0] * len(times) + [1, 1]
    # At the start and after a jump, a force that follows the slope cannot know it yet.
    known = np.diff(times, prepend=0) > 0 if name == "algebraic" else slice(None)
    for values, found in zip(wanted.outputs.values(), rest[2:], strict=False):
        assert_allclose(found[:-2][known], values[known], 1e-7, 1e-7 * np.median(abs(values)))
    assert answers([[0, np.nan, 0, 0]])[1] == [1]


def test_the_unit_runs_as_we_do(models, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -O0")
    rom = models["steady start"].truncate(3)
    [unit] = map(str, rom.export(tmp_path / "rod.fmu"))
    assert validate_fmu(unit) == []
    point, times = {"k": 0.3, "v": 5.0, "c": 2.0}, np.linspace(0, 1, 51)
    inputs = {"a": np.sin(6 * times), "b": 1 - times}
    table = np.rec.fromarrays([times, *inputs.values()], names=["time", *inputs])
    found = fmpy.simulate_fmu(unit, start_values=point, input=table, output_interval=0.02)
    # An input is held through each step, and a result is that before the next jump.
    held = {name: np.repeat(values[:-1], 2) for name, values in inputs.items()}
    wanted = rom.simulate(point, np.repeat(times, 2)[1:-1], held)
    for name, values in wanted.outputs.items():
        assert_allclose(found[name], [values[0], *values[1::2]], 1e-7)
    assert 0.7 < found["error"].max() / wanted.error.max() < 1.3
    assert 0.7 < found["relative_error"][-1] / wanted.relative_error[-1] < 1.3
    assert 1 < found["y[0]_error"].max() / wanted.output_errors["y[0]"].max() < 3

    slave = fmpy.instantiate_fmu(
        fmpy.extract(unit, tmp_path / "unit"), fmpy.read_model_description(unit)
    )
    slave.setReal(range(5), [*point.values(), 0, 1])
    slave.enterInitializationMode()
    slave.exitInitializationMode()
    state = slave.getFMUstate()
    for length in 0.7, 0.01:
        slave.setFMUstate(state)
        slave.setRealInputDerivatives([3], [1], [2.0])
        slave.doStep(0, length)
        wanted = rom.simulate(point, [0, length], {"a": [0, 2 * length], "b": 1})
        assert_allclose(slave.getReal([5]), wanted.outputs["y[0]"][1], 1e-9)
    with pytest.raises(FMICallException):
        slave.setReal([0], [1.0])
    slave.freeFMUstate(state)
    slave.freeInstance()
