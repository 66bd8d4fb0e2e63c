"""Each scheme, in full and reduced, beside the script's own loop in DOLFINx."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fxprecond as fx
from support import loops

PARALLEL = pytest.mark.parallel
SCHEMES = [
    pytest.param(lambda: loops.burgers(30, 10), id="two-step differences"),
    pytest.param(loops.trapezoid, id="Crank-Nicolson", marks=PARALLEL),
    pytest.param(loops.channel, id="semi-implicit"),
    pytest.param(lambda: loops.beam(1, 12), id="Newmark"),
    pytest.param(loops.string, id="generalized-alpha"),
]


def largest(values):
    return MPI.COMM_WORLD.allreduce(abs(values).max(initial=0), MPI.MAX)


def assert_follows_the_script(loop, problem, rom):
    point, inputs = loop.middle()
    full, run = (each.simulate(point, loop.times, inputs) for each in (problem, rom))
    states = [u.x.array.copy() for u in loop.run(point, inputs)]
    peak = largest(np.array(states))
    for time, state in list(zip(loop.times[1:], states, strict=True))[::4]:
        assert largest(full.reconstruct(time).x.array - state) < 1e-5 * peak
        assert largest(run.reconstruct(time).x.array - state) < 2e-2 * peak
    for name, values in full.outputs.items():
        error = abs(run.outputs[name] - values).max()
        assert error < 2 * run.output_errors[name].max() < 0.1 * abs(values).max()
    found = fx.validate(rom, problem, 3, solve=loop.run)
    assert found.relative_error.max() < 1e-2
    assert 0.6 < found.effectivity.min() <= found.effectivity.max() < 1.5
    counts = found.error_in_time > 0.2 * found.error[:, None]
    ratios = found.estimate_in_time[counts] / found.error_in_time[counts]
    assert np.mean((ratios > 0.5) & (ratios < 2)) > 0.95


@pytest.mark.parametrize("make", SCHEMES)
def test_a_scheme(make):
    problem = (loop := make()).problem()
    assert_follows_the_script(loop, problem, loop.reduce(problem))


@PARALLEL
@pytest.mark.parametrize(
    ("make", "way"), [(loops.wave, "shared vectors"), (loops.soil, "by field")]
)
def test_coupled_fields_get_a_projection_that_is_stable(make, way):
    problem = (loop := make()).problem()
    assert way in str(rom := loop.reduce(problem))
    assert_follows_the_script(loop, problem, rom)


def test_an_enthalpy_under_a_film_that_follows_a_signal(quench):
    assert_follows_the_script(quench.loop, quench.problem, quench.rom)


@PARALLEL
def test_blocks_with_a_start_for_each_key():
    """Uniform fields turn as implicit Euler turns a' = -w b, b' = w a."""
    domain, V, _ = loops.rod(6)
    spaces, [w], dt = [V, V.clone()], loops.constants(domain, 1), 0.1
    a, b, a_old, b_old = (fem.Function(W) for W in spaces * 2)
    p, q = map(ufl.TestFunction, spaces)
    problem = fx.from_residual(
        [((a - a_old) / dt + w * b) * p * ufl.dx, ((b - b_old) / dt - w * a) * q * ufl.dx],
        [a, b],
        parameters={w: fx.Parameter("w", 1, 2)},
        previous={a_old: a, b_old: b},
        step=dt,
        initial={a_old: ufl.sqrt(w), b_old: 0.5},
        outputs={"a": a * ufl.dx, "b": b * ufl.dx},
    )
    exact = (1.5**0.5 + 0.5j) / (1 - 0.15j) ** np.arange(11)
    for subject in (problem, fx.reduce(problem, 1e-4, duration=1)):
        outputs = subject.simulate({"w": 1.5}, dt * np.arange(11)).outputs
        assert outputs["a"] + 1j * outputs["b"] == pytest.approx(exact, rel=1e-5)
