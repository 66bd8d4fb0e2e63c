"""Penalties, rough starts, jumps, offsets, many inputs and long runs, against sums over modes."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from support.descriptors import fields_in, peak
from support.random_systems import System
from support.rods import stepped

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")

SIZE, TIMES, QUICK = 40, np.linspace(0, 1, 101), {"training": 100, "checks": 4}
EYE, X = np.eye(SIZE), np.linspace(0, 1, SIZE)
K = SIZE**2 * (2 * EYE - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))


def in_time(operator, derivatives, rhs=None, **options):
    return fx.from_matrices(operator, rhs, [], time_derivatives=derivatives, **options)


@pytest.mark.parametrize(
    ("penalty", "initial"),
    [(1e12, 0), (1e18, 20), pytest.param(1e36, "steady", marks=pytest.mark.parallel)],
)
def test_a_wall_that_a_penalty_holds(penalty, initial):
    options = {"inputs": {"power": 1 - EYE[0]}, "outputs": {"y": X}, "initial": initial}
    problem = in_time(K + np.diag(penalty * EYE[0]), {1: EYE}, 20 * penalty * EYE[0], **options)
    loads = np.column_stack([np.ones(SIZE), -20 * K[0]])[1:]
    start = np.linalg.solve(K[1:, 1:], loads.sum(1)) if initial == "steady" else initial + 0 * X[1:]
    signals = np.column_stack([1 + TIMES, 1 + 0 * TIMES])
    wanted = stepped(-K[1:, 1:], loads, TIMES, signals, start) @ X[1:]
    for subject in (problem, fx.reduce(problem, 1e-4, duration=1, max_frequency=10, **QUICK)):
        y = subject.simulate({}, TIMES, {"power": 1 + TIMES}).outputs["y"]
        assert y == pytest.approx(wanted, abs=2e-4 * abs(wanted).max())


@pytest.mark.parametrize("mass", [1e-8, 1e-14, 1e-30])
def test_a_tiny_mass_is_next_to_none(mass):
    problem = in_time(K, {1: np.diag([mass, *np.ones(SIZE - 1)])}, inputs={"w": EYE[0]})
    wanted = System([K, np.diag(1 - EYE[0])], 0 * K, EYE[0]).states(0, TIMES, 1 + TIMES)[1::9]
    found = fields_in(problem.simulate({}, TIMES, {"w": 1 + TIMES}), TIMES[1::9])
    assert peak(found - wanted) < 1e-6 * peak(wanted)


@pytest.mark.parametrize("shape", ["pulse", "plucked"])
def test_a_start_is_served_whatever_its_frequencies(shape):
    """The pulse has no input, and needs no band. The string is let go by the force that held it."""
    inputs = {"w": EYE[12]} if shape == "plucked" else {}
    start = np.linalg.solve(K, EYE[12]) if inputs else np.exp(-(((X - 0.4) / 0.1) ** 2))
    problem = in_time(K, {2: EYE}, initial=start, inputs=inputs)
    rom = fx.reduce(problem, 1e-3, duration=1, max_frequency=1 if inputs else None, **QUICK)
    wanted = System([K, 0 * K, EYE], 0 * K, EYE[12], start).states(0, TIMES, 0 * TIMES)[::5]
    found = fields_in(rom.simulate({}, TIMES, dict.fromkeys(inputs, 0)), TIMES[::5])
    assert rom.report.converged and peak(found - wanted) < 1e-3 * peak(wanted)


def test_corners_between_samples_that_ring_a_missing_mode_are_warned_of():
    omega = np.sqrt(np.linalg.eigvalsh(K))
    rom = fx.reduce(
        in_time(K, {2: EYE}, inputs={"w": EYE[12]}), 1e-4, duration=40, max_frequency=0.3
    )
    # The first image of the tone falls on the 30th mode.
    times = np.arange(0, 40, 2 * np.pi / (omega[29] + 1.5))
    signal = np.sin(np.pi * times / 40) ** 2 * np.sin(1.5 * times)
    wanted = System([K, 0 * K, EYE], 0 * K, EYE[12]).states(0, times, signal)[::9]
    run = rom.simulate({}, times, {"w": signal})
    error = peak(fields_in(run, times[::9]) - wanted)
    with pytest.warns(fx.AccuracyWarning, match="even a corner rings"):
        assert run.error.max() > error / 2 > 1.5e-4 * peak(wanted)


@pytest.mark.parametrize(
    ("times", "power"),
    [
        ([0, 1e-6, 1e-6, 100], [1e6, 1e6, 0, 0]),
        ([0, 50, 50, 50 + 2**-20, 50 + 2**-20], [0, 0, 2**20, 2**20, 0]),
    ],
)
def test_a_short_pulse_puts_in_the_heat_that_it_holds(times, power):
    insulated = K - np.diag(K.sum(axis=1))
    problem = in_time(insulated, {1: EYE}, inputs={"w": EYE[0]}, outputs={"heat": np.ones(SIZE)})
    rom = fx.reduce(problem, 1e-5, duration=100, max_frequency=1e3, **QUICK)
    for subject in (rom, problem):
        with warnings.catch_warnings(action="ignore"):
            heat = subject.simulate({}, times, {"w": power}).outputs["heat"]
        assert heat[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_constant_changes_no_verdict(seed):
    """A front in a flow, which is once too sharp for the model and once not."""
    random, verdicts = np.random.default_rng(seed), []
    operator = SIZE * (EYE - np.eye(SIZE, k=-1))
    times, rise = 3 * TIMES, random.uniform(0.5, 2)
    for level in (0, 10 ** random.uniform(2, 5)):
        problem = in_time(operator, {1: EYE}, inputs={"inlet": SIZE * EYE[0]}, initial=level)
        rom = fx.reduce(problem, 1e-4, duration=3, max_frequency=(0.03, 3)[seed], **QUICK)
        given = {"times": times, "inputs": {"inlet": level + rise * (times > 0.5)}}
        with warnings.catch_warnings(action="ignore"):
            run = rom.simulate({}, **given)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = run.relative_error.max()
        found = fx.validate(rom, problem, 1, **given)
        assert estimate == pytest.approx(found.scaled_error[0], rel=0.5)
        verdicts.append((rom.report.reason, bool(caught), found.coverage() > 0))
    assert verdicts == [("tolerance", not seed, bool(seed))] * 2


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_feedthrough_rates_and_accelerations():
    loads, direct, ramps = EYE[:, [3, 20]], np.array([[2.0, 0.5], [0, -1]]), np.array([1, 3])
    options = {
        "inputs": {"w": loads},
        "outputs": {"y": EYE[:2]},
        "feedthrough": {"y": {"w": direct}},
    }
    problem = in_time(K / SIZE**2 + EYE, {2: EYE}, **options)
    squares, modes = np.linalg.eigh(K / SIZE**2 + EYE)
    omega, shares = np.sqrt(squares)[:, None], modes[:2] * (loads @ ramps @ modes)
    through = (direct @ ramps)[:, None]
    wanted = {
        "outputs": shares @ (TIMES / omega**2 - np.sin(omega * TIMES) / omega**3) + through * TIMES,
        "rates": shares @ ((1 - np.cos(omega * TIMES)) / omega**2) + through,
        "accelerations": shares @ (np.sin(omega * TIMES) / omega),
    }
    for subject in (problem, fx.reduce(problem, 1e-7, duration=1, max_frequency=3, **QUICK)):
        run = subject.simulate({}, TIMES, {"w": np.outer(ramps, TIMES)})
        for kind, values in wanted.items():
            assert np.array([*getattr(run, kind).values()]) == pytest.approx(values, abs=1e-6)


def test_many_inputs_share_a_few_factorizations():
    size, count = 200, 50
    operator = size**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    loads, powers = np.eye(size)[:, 2::4], np.linspace(1, 2, count)
    problem = in_time(operator, {1: sp.eye_array(size)}, inputs={"w": loads})
    rom = fx.reduce(problem, 1e-2, duration=1, max_frequency=2, checks=4)
    system = System([operator.toarray(), np.eye(size)], 0, loads @ powers)
    wanted = system.states(0, TIMES[::20], np.ones(6))
    found = fields_in(rom.simulate({}, TIMES, {"w": powers}), TIMES[::20])
    assert peak(found - wanted) < 1e-2 * peak(wanted)
    assert len(rom.report.history) < 12


def test_a_long_run_takes_tens_of_bytes_for_each_step_and_the_report_says_what_it_saves():
    problem = in_time(K, {1: 0.2 * EYE, 2: EYE}, inputs={"w": EYE[5]}, outputs={"y": EYE[5]})
    rom, peaks = fx.reduce(problem, 1e-3, duration=100, max_frequency=2, **QUICK), []
    for steps in (50_000, 100_000):
        times = np.linspace(0, 100, steps + 1)
        tracemalloc.start()
        y = rom.simulate({}, times, {"w": 1}).outputs["y"]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert y[-1] == pytest.approx(np.linalg.inv(K)[5, 5], rel=1e-3)
    assert (peaks[1] - peaks[0]) / 50_000 < 100
    assert "a run of 1,000 steps" in str(rom) and rom.report.cost.repaid_after > 0


@pytest.mark.parametrize("band", [(1, 20), (10, 2), (8, 0.5)])
def test_a_checkpoint_resumes_with_another_band(tmp_path, band):
    problem, path = in_time(K, {1: 0.2 * EYE, 2: EYE}, inputs={"w": EYE[5]}), tmp_path / "rom.npz"

    def stop(step):
        if step.size > 4:
            raise RuntimeError("the machine went down")

    with pytest.raises(fx.Error, match="went down"):
        fx.reduce(
            problem, 1e-3, duration=1, max_frequency=2, checkpoint=path, progress=stop, **QUICK
        )
    given = dict(zip(("duration", "max_frequency"), band, strict=True))
    rom = fx.reduce(problem, 1e-3, start=fx.load(path, problem), **given, **QUICK)
    assert rom.report.converged and (rom.duration, rom.max_frequency) == band
    times = np.linspace(0, band[0], 1001)
    signal = np.sin(np.pi * times / band[0]) ** 4 * np.sin(1.4 * np.pi * band[1] * times)
    wanted = System([K, 0.2 * EYE, EYE], 0, EYE[5]).states(0, times, signal)[::50]
    found = fields_in(rom.simulate({}, times, {"w": signal}), times[::50])
    assert peak(found - wanted) < 1e-3 * peak(wanted)
