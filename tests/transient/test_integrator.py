"""The exact integrator, against one exponential for each step and against closed forms."""

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.model.signals import checked_times, energy_above, sampled
from fxprecond.transient.model.integrator import integrate
from support.rods import stepped

RANDOM = np.random.default_rng(0)
TIMES = {
    "two": np.array([0, 0.7]),
    "even": np.linspace(3, 5, 138),
    "two steps": np.concatenate([np.linspace(0, 1, 11), np.linspace(1.01, 2, 100)]),
    "random": np.sort(RANDOM.random(90)),
    "logarithmic": np.append(0, np.geomspace(1e-7, 10, 60)),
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
    course = integrate(matrix, drive * [1e9, 1e-9], times, signals * [1e-9, 1e9], start)
    wanted = stepped(matrix, drive, times, signals, start)
    assert abs(course.states - wanted).max() < 2e-6 * abs(wanted).max()
    assert course.growth() < 0.5


def test_a_ramp_has_its_closed_form():
    times = np.linspace(0, 2, 6)
    states = integrate(-np.eye(1), np.eye(1), times, times[:, None], np.zeros(1)).states
    assert states[:, 0] == pytest.approx(times - 1 + np.exp(-times), abs=1e-14)


def test_growth_is_that_of_the_least_stable_mode_and_not_a_passing_rise():
    def growth(matrix):
        times = np.linspace(0, 10, 50)
        return integrate(
            np.array(matrix), np.ones((2, 1)), times, times[:, None], np.zeros(2)
        ).growth()

    assert growth([[0.3, 1], [0, -5]]) == pytest.approx(3, abs=0.05)
    assert growth([[-0.1, 1e6], [0, -0.1]]) < 0.5


def test_signals_are_samples_numbers_or_functions_of_arrays_or_of_numbers():
    times = np.array([0, 1, 3.0])
    inputs = {"a": [1, 2, 3], "b": 4, "c": np.square, "d": lambda t: 1 if t < 2 else 0}
    [signals] = sampled(inputs | {"e": lambda t: 7}, "abcde", times)
    assert signals.T.tolist() == [[1, 2, 3], [4] * 3, [0, 1, 9], [1, 1, 0], [7] * 3, [1] * 3]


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
    ],
)
def test_bad_times_and_signals_are_named(times, inputs, message):
    with pytest.raises(fx.Error, match=message):
        sampled(inputs, ["power"], checked_times(times))


def test_the_energy_over_a_frequency_ignores_an_offset():
    times = np.linspace(0, 10, 2001)
    slow, quick = np.sin(2 * np.pi * times), np.sin(20 * np.pi * times)
    signals = np.column_stack([slow, 293 + quick, 2 * slow + quick, 0 * slow + 293])
    assert energy_above(5, times, signals) == pytest.approx([0, 1, 0.2, 0], abs=0.02)
