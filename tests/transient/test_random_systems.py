"""No run is wrong in silence: small random systems under rough signals, against dense algebra."""

import warnings

import numpy as np
import pytest

import fxprecond as fx
from support import random_systems as drawn
from support.descriptors import fields_in, peak


@pytest.mark.parametrize(("size", "is_started"), [(72, False), (24, True)])
@pytest.mark.parametrize("kind", drawn.KINDS)
def test_a_large_error_is_estimated_and_warned_of(kind, size, is_started):
    random = np.random.default_rng([size, drawn.KINDS.index(kind)])
    system, tol, top = kind(random, size), 10.0 ** -random.integers(2, 5), random.uniform(1, 4)
    system = drawn.with_rough_start(system, random) if is_started else system
    band = {"duration": drawn.DURATION, "max_frequency": top}
    rom = fx.reduce(system.problem(), tol, training=100, checks=4, **band)
    assert rom.report.converged
    offset = np.mean(system.units * system.start) if is_started else 0
    for name, (times, signal) in drawn.signals(random, top).items():
        k = random.uniform(0.5, 2)
        with warnings.catch_warnings(action="ignore"):  # of the signal, whatever the error
            run = rom.simulate({"k": k}, times, {"w": signal})
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = run.error.max()
        states = system.states(k, times, signal)
        seen = np.flatnonzero(np.append(np.diff(times), 1))[1::2]  # a jump's later side
        error = peak(fields_in(run, times[seen]) - states[seen])
        assert error < 3 * tol * peak(states - offset) or (caught and estimate > error / 2), name
