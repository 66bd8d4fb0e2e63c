"""A model in time with a singular mass, saved in format 3. Never write it again."""

from pathlib import Path

import numpy as np
import pytest

import fxprecond as fx
from support.descriptors import fields_in, peak
from support.random_systems import System

FILE = Path(__file__).with_name("rod-in-time-format-3.npz")
X, TIMES = np.linspace(0, 1, 70), np.linspace(0, 1, 21)


def rod():
    """Every third unknown has no mass. It cools from 293, and is heated at one end."""
    slope = 70 * np.diff(np.eye(70), axis=0)
    left, right = (part.T @ part for part in np.split(slope, [35]))
    mass = np.diag(10.0 * (np.arange(70) % 3 > 0))
    return System([left + np.eye(70), mass], right, 100 * X**4, np.full(70, 293.0))


@pytest.mark.parallel
def test_it_simulates_estimates_and_reconstructs():
    system, signal = rod(), np.sin(3 * TIMES)
    run = fx.load(FILE, system.problem()).simulate({"k": 0.7}, TIMES, {"w": signal})
    states = system.states(0.7, TIMES, signal)[1:]
    error = peak(fields_in(run, TIMES[1:]) - states)
    assert error < 1e-2 * peak(states - 293)
    assert run.error[1:].max() == pytest.approx(error, rel=0.3)
    assert run.relative_error.max() == pytest.approx(run.error.max() / peak(states - 293), rel=0.05)
