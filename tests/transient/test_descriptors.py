"""Singular masses and vibration in first order, against Radau's method and closed forms."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import fxprecond as fx
from support import descriptors, random_systems
from support.descriptors import fields_in, peak

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")

TOL, QUICK = 1e-3, {"training": 100, "checks": 4}


def in_momenta():
    """Each position has its own factor, in ``x' = p / m``."""
    system = descriptors.vibration(40)
    units = system.mass.power(-1)
    parts = {name: getattr(system, name) @ units for name in ("mass", "fixed", "varied")}
    return replace(system, **parts)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(partial(descriptors.stokes, 6), id="Stokes", marks=pytest.mark.parallel),
        pytest.param(partial(descriptors.ladder, 22, across=True), id="ladder"),
        pytest.param(partial(descriptors.biot, 40), id="Biot", marks=pytest.mark.any_scalar),
        pytest.param(partial(descriptors.vibration, 40, solved=True), id="velocities"),
        pytest.param(in_momenta, id="momenta", marks=pytest.mark.parallel),
    ],
)
def test_every_field_meets_tol_with_a_close_estimate(make):
    system, random = make(), np.random.default_rng(0)
    problem, times = system.problem(), np.linspace(0, system.duration, 301)
    rom = fx.reduce(problem, TOL, **system.band, **QUICK)
    assert rom.report.converged and rom.size < problem.size
    [k], signal = problem.parameters.sample(1)["k"], system.signal(times, random)
    states = system.states(k, times, signal, parts=6)[::6]
    run, full = (each.simulate({"k": k}, times, {"w": signal}) for each in (rom, problem))
    errors = fields_in(run, times[::6]) - states
    for field in system.fields:
        assert peak(errors[:, field]) < TOL * peak(states[:, field])
    assert 0.5 < run.error[::6].max() / peak(errors) < 2
    assert peak(fields_in(full, times[::6]) - states) < 1e-2 * TOL * peak(states)


def test_a_pressure_jumps_with_its_load():
    system = descriptors.stokes(6)
    rom = fx.reduce(system.problem(), TOL, **system.band, **QUICK)
    velocities, pressures = system.fields
    gradient = system.fixed.toarray()[velocities][:, pressures]
    wanted = np.linalg.lstsq(gradient, system.loads[velocities])[0]
    [found] = fields_in(rom.simulate({"k": 1}, [0, 2], {"w": 1}), [0])
    assert np.linalg.norm(found[pressures] - wanted) < 2 * TOL * np.linalg.norm(wanted)


@pytest.mark.parametrize(("order", "hertz"), [(6, 100), (4, 1e6)])
def test_a_filter_in_companion_form_has_its_step_and_its_gain(order, hertz):
    _, poles, gain = scipy.signal.butter(order, 2 * np.pi * hertz, analog=True, output="zpk")
    A, B, C, _ = scipy.signal.tf2ss([gain], np.poly(poles).real)
    options = {"inputs": {"w": B[:, 0]}, "outputs": {"y": C[0]}}
    problem = fx.from_matrices(-A, None, [], time_derivatives={1: np.eye(order)}, **options)
    rom = fx.reduce(problem, TOL, duration=5 / hertz, max_frequency=2 * hertz, **QUICK)
    times = np.linspace(0, 5 / hertz, 51)
    step = 1 + sum(gain * np.exp(p * times) / p / np.prod(p - poles[poles != p]) for p in poles)
    for subject in (rom, problem):
        assert subject.simulate({}, times, {"w": 1}).outputs["y"] == pytest.approx(
            step.real, abs=1e-8
        )
    assert abs(rom.frequency_response({}, hertz).outputs["y"]["w"]) == pytest.approx(0.5**0.5)


def test_wild_units_are_served_by_the_whole_space_which_extends():
    random = np.random.default_rng(1)
    turns, units = np.linalg.qr(random.normal(size=(66, 66)))[0], 10 ** random.uniform(-7, 7, 66)
    operator = turns * np.geomspace(0.1, 1e3, 66) @ turns.T
    load, start = random.normal(size=(2, 66))
    rows = 10 ** random.uniform(-7, 7, 66)
    system = random_systems.System([operator, np.eye(66)], np.eye(66), load, start, rows, units)
    problem, times = system.problem(), np.linspace(0, 2, 11)
    options = {"duration": 2, "max_frequency": 1, "training": 30, "checks": 2}
    first = fx.reduce(problem, TOL, **options)
    states = system.states(1, times, times)
    for rom in (first, fx.reduce(problem, TOL / 10, start=first, **options)):
        errors = fields_in(rom.simulate({"k": 1}, times, {"w": times}), times) - states
        assert rom.size == 66 and peak(errors) < 1e-9 * peak(states)


def test_a_constraint_on_positions_is_refused_for_its_index():
    operator, mass = np.array([[2.0, -1, 1], [-1, 2, -1], [1, -1, 0]]), sp.diags_array([1.0, 2, 0])
    with pytest.raises(fx.Error, match="has the index 3.*constraint on the velocities"):
        fx.from_matrices(operator, np.ones(3), [], time_derivatives={2: mass})


def test_an_unknown_that_nothing_determines_is_named():
    operator, mass = np.array([[1.0, 0, 0], [0, 1, -1], [0, -1, 1]]), sp.diags_array([1.0, 0, 0])
    with pytest.raises(fx.Error, match="do not determine all unknowns"):
        fx.from_matrices(operator, np.ones(3), [], time_derivatives={1: mass})
