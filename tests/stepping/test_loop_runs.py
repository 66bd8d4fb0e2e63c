"""A reduced loop's queries."""

import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fxprecond as fx
from support import loops


def test_results_between_steps_are_linear_in_them(quench):
    times, film = np.array([0, 0.03, 0.7, 1.234, 1.95]), {"film": lambda t: 0.5 + 0.3 * np.sin(t)}
    for subject in (quench.rom, quench.problem):
        whole, some = (subject.simulate(quench.point, x, film) for x in (quench.times, times))
        expected = np.interp(times, quench.times, whole.outputs["core"])
        assert some.outputs["core"] == pytest.approx(expected, rel=1e-9)
        assert some.reconstruct(0.45).x.array == pytest.approx(whole.reconstruct(0.45).x.array)


def test_a_batch_gives_what_single_runs_give(quench):
    rom, times, ks = quench.rom, quench.times, [0.3, 0.6, 1.0]
    films = np.outer([0.2, 1.0, 0.6], np.ones(len(times)))
    batch = rom.simulate({"k": ks}, times, {"film": films})
    assert batch.coefficients.shape == (3, rom.size, len(times))
    for at, (k, film) in enumerate(zip(ks, films, strict=True)):
        run = rom.simulate({"k": k}, times, {"film": film})
        assert batch.outputs["loss"][at] == pytest.approx(run.outputs["loss"], rel=1e-6)
        assert batch.error[at] == pytest.approx(run.error, rel=1e-3, abs=1e-6)
    copy = pickle.loads(pickle.dumps(batch))
    assert copy.outputs["core"] == pytest.approx(batch.outputs["core"])
    assert rom.simulate({"k": []}, times, {"film": 0.5}).error.shape == (0, len(times))


@pytest.mark.parametrize(
    ("k", "end", "film", "message", "outside"),
    [
        (0.5, 2, 1.3, "outside its trained range", True),
        (1.2, 2, 0.5, "outside", True),
        (0.5, 3, 0.5, "trained for a duration", False),
        (0.5, 2, lambda t: 0.5 + 0.3 * np.sin(20 * t), "over max_frequency", False),
    ],
)
def test_a_run_that_leaves_the_ranges_warns(quench, k, end, film, message, outside):
    with pytest.warns(fx.AccuracyWarning, match=message):
        assert quench.rom.simulate({"k": k}, [0, end], {"film": film}).outside == outside


def test_a_truncated_model_knows_its_larger_error(quench):
    small = quench.rom.truncate(quench.rom.size - 3)
    found = fx.validate(small, quench.problem, 3)
    assert found.relative_error.max() > 1e-2
    assert found.effectivity == pytest.approx(1, abs=0.3)


def test_a_run_that_blows_up_fails_from_that_step_on():
    """Implicit Euler has no step for u' = c u² once 4 c u dt is over 1."""
    domain, V, _ = loops.rod(4)
    u, old, v, [c] = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        loops.constants(domain, 1),
    )
    problem = fx.from_residual(
        ((u - old) / 0.1 - c * u**2) * v * ufl.dx,
        u,
        parameters={c: fx.Parameter("c", 0.1, 0.4)},
        previous={old: u},
        step=0.1,
        initial=1,
        outputs={"mean": u * ufl.dx},
    )
    exact = [1.0]
    while 0.4 * exact[-1] < 1:
        exact.append((1 - np.sqrt(1 - 0.4 * exact[-1])) / 0.2)
    rom, times, good = fx.reduce(problem, 1e-4, duration=1), np.arange(11) / 10, len(exact)
    with pytest.warns(fx.AccuracyWarning, match="diverged|outside"):
        run = rom.simulate({"c": [0.2, 1.0]}, times)
    assert run.failed.tolist() == [False, True]
    assert run.outputs["mean"][1, :good] == pytest.approx(exact, rel=1e-3)
    assert np.isnan(run.outputs["mean"][1, good:]).all()
    assert np.isinf(run.error[1]).tolist() == (np.arange(11) >= good).tolist()
    with pytest.raises(fx.Error, match="has failed by the time"):
        run.reconstruct(0.9, index=1)
    with pytest.raises(fx.Error, match=f"no solution at step {good}"):
        problem.simulate({"c": 1.0}, times)


def test_chaos_shows_in_the_estimate():
    """Kuramoto and Sivashinsky's equation, as two of second order."""
    loop = loops.flame()
    problem, (point, _) = loop.problem(), loop.middle()
    rom, times = loop.reduce(problem, checks=0), np.arange(0, 300, 1.0)
    with pytest.warns(fx.AccuracyWarning, match="duration"):
        run = rom.simulate(point, times)
    with pytest.warns(fx.AccuracyWarning, match="chaotic|diverged"):
        assert run.relative_error[:5].max() < 0.02 < 0.3 < run.relative_error.max()


def test_a_script_that_differs_from_its_problem_is_found(quench):
    def other(point, inputs):
        return quench.loop.run(point, {"film": inputs["film"] + 1})

    with pytest.warns(fx.AccuracyWarning, match="Your loop differs"):
        fx.validate(quench.rom, quench.problem, 1, solve=other)
    with pytest.raises(fx.Error, match="has stopped after 0"):
        fx.validate(quench.rom, quench.problem, 1, solve=lambda *_: [])
