"""The exact integrator, against one exponential for each step and against closed forms."""

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.model.signals import checked_times, energy_above, sampled
from fxprecond.transient.model.integrator import Integrator
from support.rods import stepped

RANDOM = np.random.default_rng(0)
TIMES = {
    "two": np.array([0, 0.7]),
    "even": np.linspace(3, 5, 138),
    "two steps": np.concatenate([np.linspace(0, 1, 11), np.linspace(1.01, 2, 100)]),
    "random": np.sort(RANDOM.random(90)),
    "logarithmic": np.append(0, np.geomspace(1e-7, 10, 60)),
    "jumps": np.array([0, 0, 0.3, 0.3, 0.5, 1, 1]),
}
MATRICES = {
    "stiff": -np.diag(np.geomspace(0.1, 1e7, 6)) + RANDOM.normal(size=(6, 6)) / 100,
    "defective": np.eye(6, k=1),
    "undamped": np.kron(np.diag([1, 30, 900]), [[0, 1], [-1, 0]]),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_it_is_exact(matrix, times):
    random = np.random.default_rng(1)
    drive, signals = random.normal(size=(6, 2)), random.normal(size=(len(times), 2))
    start = random.normal(size=6)
    integrator = Integrator(matrix, drive * [1e9, 1e-9])
    states = integrator.states(times, signals * [1e-9, 1e9], start)
    wanted = stepped(matrix, drive, times, signals, start)
    assert abs(states - wanted).max() < 2e-6 * abs(wanted).max()
    assert integrator.growth(np.ptp(times)) < 0.5


def test_a_ramp_has_its_closed_form():
    times = np.linspace(0, 2, 6)
    states = Integrator(-np.eye(1), np.eye(1)).states(times, times[:, None], np.zeros(1))
    assert states[:, 0] == pytest.approx(times - 1 + np.exp(-times), abs=1e-14)


def test_growth_is_that_of_the_least_stable_mode_and_not_a_passing_rise():
    def growth(matrix):
        return Integrator(np.array(matrix), np.ones((2, 1))).growth(10)

    assert growth([[0.3, 1], [0, -5]]) == pytest.approx(3, abs=0.05)
    assert growth([[-0.1, 1e6], [0, -0.1]]) < 0.5


def test_signals_are_samples_numbers_or_functions_of_arrays_or_of_numbers():
    times = np.array([0, 1, 3.0])
    inputs = {"a": [1, 2, 3], "b": 4, "c": np.square, "d": lambda t: 1 if t < 2 else 0}
    [signals] = sampled(inputs | {"e": lambda t: 7}, "abcde", times)
    assert signals.T.tolist() == [[1, 2, 3], [4] * 3, [0, 1, 9], [1, 1, 0], [7] * 3, [1] * 3]


def test_a_function_is_asked_on_either_side_of_a_jump():
    inputs = {"a": lambda t: t >= 1, "b": lambda t: t > 1}
    [signals] = sampled(inputs, "ab", checked_times([0, 1, 1, 2]))
    assert signals.T.tolist() == [[0, 0, 1, 1], [0, 0, 1, 1], [1] * 4]


def test_a_matrix_input_takes_a_table_numbers_or_a_function():
    times, names = np.array([0, 1, 3.0]), ["w[0]", "w[1]"]
    table = np.array([times, 2 * times])
    for given in (table, lambda t: np.array([t, 2 * t]), lambda t: [float(t), 2 * t]):
        assert sampled({"w": given}, names, times)[0].T[:2].tolist() == table.tolist()
    assert sampled({"w": [4, 5]}, names, times)[0, -1].tolist() == [4, 5, 1]
    assert sampled({"w": [table, 3 * table]}, names, times)[1, -1].tolist() == [9, 18, 1]
    with pytest.raises(fx.Error, match="a row for each of its 2 signals"):
        sampled({"w": table.T}, names, times)
    with pytest.raises(fx.Error, match="alone and in 'w'"):
        sampled({"w": table, "w[1]": 0}, names, times)


@pytest.mark.parametrize(
    ("times", "inputs", "message"),
    [
        (5.0, {"power": 1}, "1-D array"),
        ([0, 1, 1, 1], {"power": 1}, "1 is followed by 1"),
        ([0, 2, 1], {"power": 1}, "2 is followed by 1"),
        ([1, 1], {"power": 1}, "1 is followed by 1"),
        ([0, np.nan], {"power": 1}, "finite"),
        ([0, 1], {}, "'power' is missing"),
        ([0, 1], {"Power": 1}, "Did you mean 'power'"),
        ([0, 1], {"power": [1, 2, 3]}, "there are 2 times"),
        ([0, 1], {"power": [1, 1j]}, "real numbers"),
        ([0, 1], {"power": [1, np.inf]}, "finite"),
        ([0, 1], [1, 2], "must map"),
        ([0, 1], {"power": np.ma.masked_equal([1, -9999], -9999)}, "masked entries"),
        ([0, 1], {"power": [np.ma.masked_equal([1, 2], 2)]}, "masked entries"),
        ([0, 1], {"power": lambda t: np.ma.log(t)}, "masked entries"),
        (np.ma.masked_equal([0, 1, 2], 2), {"power": 1}, "times have masked"),
    ],
)
def test_bad_times_and_signals_are_named(times, inputs, message):
    with pytest.raises(fx.Error, match=message):
        sampled(inputs, ["power"], checked_times(times))


@pytest.mark.parametrize("count", [2001, 150_001])
def test_the_energy_over_a_frequency_ignores_an_offset(count):
    times = np.linspace(0, 10, count)
    slow, quick = np.sin(2 * np.pi * times), np.sin(20 * np.pi * times)
    signals = np.column_stack([slow, 293 + quick, 2 * slow + quick, 0 * slow + 293])
    assert energy_above(5, times, signals) == pytest.approx([0, 1, 0.2, 0], abs=0.02)
