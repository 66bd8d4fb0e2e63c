"""The C library beside NumPy, on a time loop."""

import pickle

from mpi4py import MPI

import fmpy
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from support.exported import assert_same, sanitized, wider

pytestmark = pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
STEP, POINT = 0.1, {"nu": 0.3}
TIMES = STEP * np.arange(11)


@pytest.fixture(scope="module")
def rom():
    """With a clock, delayed inputs, two earlier states, and those in tensors and in a rule."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    V = fem.functionspace(line, ("Lagrange", 1))
    (u, old, older), v = (fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    t, then, nu, wall, heat, last, earlier = (fem.Constant(line, 0.0) for _ in range(7))
    old.interpolate(lambda x: 1 + x[0] ** 2)
    older.interpolate(lambda x: 1 + x[0])
    rate, dx = (3 * u - 4 * old + older) / (2 * STEP), ufl.dx(degree=2)
    source = (heat + last + earlier) * ufl.exp((u + old) / 9) + ufl.sin(t + 2 * then)
    F = (
        (rate + (u + old) * u.dx(0) / 4 + old * older / 9 - source) * v + nu * u.dx(0) * v.dx(0)
    ) * dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = fx.from_residual(
        F,
        u,
        [fem.dirichletbc(wall, left, V)],
        parameters={nu: fx.Parameter("nu", 0.2, 1)},
        inputs={wall: fx.Parameter("wall", 0, 2), heat: fx.Parameter("heat", -1, 1)},
        previous={old: u, older: old, last: heat, earlier: last, then: t},
        step=STEP,
        time=t,
        outputs={"sine": ufl.sin(u) * dx, "rate": rate * dx},
    )
    return fx.reduce(problem, 2e-2, duration=1, max_frequency=1, training=10, checks=1)


def signals(times, seed=0):
    rates = np.random.default_rng(seed).uniform(1, 5, 2)
    return {"wall": 1 + 0.5 * np.sin(rates[0] * times), "heat": 0.5 * np.cos(rates[1] * times)}


def assert_runs(found, wanted):
    """To the accuracy of a step's solve, since the two need not iterate alike."""
    assert_same(found, wanted, 1e-5, 1e-3)


@pytest.mark.parametrize("size", [None, 1])
def test_it_runs_as_numpy_does(rom, size):
    rom = rom.truncate(size or rom.size)
    fast, uneven = rom.compiled(), np.cumsum(np.random.default_rng(0).uniform(0, 0.3, 8))
    for seed, (points, times) in enumerate([(wider(rom.parameters, 3), TIMES), (POINT, uneven)]):
        run = points, times, signals(times, seed)
        found, wanted = fast.simulate(*run), rom.simulate(*run)
        assert (found.coefficients != wanted.coefficients).any()
        assert_runs(pickle.loads(pickle.dumps(found)), wanted)
        assert_runs(found, wanted)


def test_hard_runs_are_damped_or_fail_alike(rom):
    jump = np.where(TIMES > 0.45, 1, 0)
    run = POINT, TIMES, {"wall": np.outer([1, 12, 1], jump), "heat": np.outer([0, 0, 500], jump)}
    with pytest.warns(fx.AccuracyWarning, match="diverged"):
        found = rom.compiled().simulate(*run)
    assert found.failed.tolist() == [False, False, True]
    assert_runs(found, rom.simulate(*run))


def test_steps_of_any_length_under_the_sanitizers(rom, tmp_path):
    answers = sanitized(rom, tmp_path)
    times = np.array([0, 1e-9, 0.03, 0.06, 0.1, 0.1, 0.35, 0.37, 0.37, 0.39, 0.4, 0.5, 0.93])
    inputs = signals(times)
    inputs["heat"][[5, 8]] += 0.05
    calls = np.column_stack([np.diff(times, prepend=0), *inputs.values()]).tolist()
    calls[0][1:1] = POINT.values()
    outside, failed, error, _, *rest = answers([*calls, [0.1, 3, 0], [0.1, np.nan, 0], calls[-1]])
    assert_array_equal(outside, [0] * len(times) + [1, 1, 1])
    assert_array_equal(failed, [0] * len(times) + [0, 1, 1])
    # Each answer is that of a run whose inputs go on as they last did. A jump has no effect yet.
    for end in range(2, len(times)):
        known = np.array([times, *inputs.values()])[:, : end + (times[end] > times[end - 1])]
        slopes = (known[:, -1:] - known[:, -2:-1]) / (known[0, -1] - known[0, -2])
        instants, wall, heat = np.hstack([known, known[:, -1:] + STEP * slopes])
        wanted = rom.simulate(POINT, instants, {"wall": wall, "heat": heat})
        outputs, bands = (
            np.array(list(x.values())) for x in (wanted.outputs, wanted.output_errors)
        )
        assert_allclose([column[end] for column in rest[:2]], outputs[:, -2], 0, 1e-5)
        assert_allclose([column[end] for column in rest[2:]], bands[:, -2], 1e-3)
        assert error[end] == pytest.approx(wanted.error[-2], rel=1e-3)
    for wrong in [-1, 1, 0], [1e300, 1, 0], [1, 1, 500]:
        assert answers([calls[0], wrong])[1].tolist() == [0, 1]
    assert answers([[0, np.nan, 1, 0]])[1] == [1]


def test_the_unit_runs_as_we_do(rom, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -O0")
    [unit] = map(str, rom.export(tmp_path / "m.fmu"))
    assert validate_fmu(unit) == []
    for interval in STEP, 0.04, 0.25:
        times = np.linspace(0, 1, round(1 / interval) + 1)
        inputs = signals(times)
        table = np.rec.fromarrays([times, *inputs.values()], names=["time", *inputs])
        found = fmpy.simulate_fmu(unit, start_values=POINT, input=table, output_interval=interval)
        held = {name: np.repeat(values[:-1], 2) for name, values in inputs.items()}
        wanted = rom.simulate(POINT, np.repeat(times, 2)[1:-1], held)
        # Between two of the loop's steps, the unit cannot know the inputs that are to come.
        firm = np.flatnonzero(np.isclose(times / STEP, np.round(times / STEP)))
        at = np.maximum(2 * firm - 1, 0)
        assert_allclose(found["sine"][firm], wanted.outputs["sine"][at], 0, 1e-5)
        assert_allclose(found["rate_error"][firm], wanted.output_errors["rate"][at], 1e-3)
        assert found["relative_error"][-1] == pytest.approx(wanted.relative_error[-1], rel=1e-3)
