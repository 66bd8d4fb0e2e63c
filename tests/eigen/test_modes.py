"""Modes, their outputs and gradients, and what every kind of model can do."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import fxprecond as fx
from fxprecond.eigen.model.ritz import nested_pairs
from fxprecond.eigen.model.window import Window
from support import pencils
from support.pencils import QUICK, each_of

POINT = {"k": 0.7, "g": 1.5, "w": 3.0}


@pytest.mark.any_scalar
def test_modes_have_unit_mass_and_the_sign_of_the_full_ones(rod):
    a, m = rod.pencil.matrices(POINT)
    values, full = rod.problem.solve(POINT)
    answer = rod.rom.solve(POINT)
    for mode in range(3):
        vector = rod.rom.reconstruct(POINT, mode=mode)
        x = vector.array
        assert np.vdot(x, m @ x) == pytest.approx(1)
        assert np.vdot(x, a @ x) == pytest.approx(values[mode], rel=1e-5)
        assert x == pytest.approx(full[mode].array, abs=2e-3)
        for name, y in rod.problem.evaluate(vector, POINT).items():
            assert answer.outputs[f"{name}[{mode}]"] == pytest.approx(y)
        assert answer.outputs[f"eigenvalue[{mode}]"] == answer.eigenvalues[mode]


def test_signs_do_not_flicker_along_a_path(rod):
    path = {"k": np.geomspace(0.2, 5, 60), "g": np.linspace(2, 0, 60), "w": np.linspace(0, 4, 60)}
    modes = rod.rom.solve(path).coefficients
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    assert (modes[1:] * modes[:-1]).sum(axis=1).min() > 0.9


def test_gradients_are_those_of_the_answers(rod):
    points = rod.problem.parameters.sample(3)
    gradient = rod.rom.gradient(points)
    for name in points:
        low, high = (rod.rom.solve(points | {name: points[name] + h}) for h in (-1e-5, 1e-5))
        for output in rod.rom.output_names:
            slopes = (high.outputs[output] - low.outputs[output]) / 2e-5
            assert gradient[output][name] == pytest.approx(slopes, rel=1e-5, abs=1e-7)
    assert np.shape(rod.rom.gradient(POINT)["probe[1]"]["k"]) == ()


def test_validate_measures_eigenvalues_and_outputs(rod):
    rom = rod.rom.truncate(rod.rom.size - 4)
    found = fx.validate(rom, rod.problem, 12)
    truth = rod.pencil.truth(found.points)
    errors = (rom.solve(found.points).eigenvalues / truth - 1).max(axis=1)
    assert found.relative_error == pytest.approx(errors, rel=1e-3)
    assert found.effectivity == pytest.approx(1, abs=0.1)
    for name in ("probe[0]", "energy[2]"):
        assert (found.output_errors[name] < found.output_estimates[name]).all()
        assert found.output_errors[name].max() > found.output_estimates[name].max() / 30


def test_validate_against_a_script_notices_another_problem(rod):
    def script(point):
        return rod.pencil.truth({name: [value] for name, value in point.items()})[0]

    assert fx.validate(rod.rom, rod.problem, 3, solve=script).relative_error.max() < 1e-5
    with pytest.warns(fx.AccuracyWarning, match="Your eigenvalues differ"):
        fx.validate(rod.rom, rod.problem, 3, solve=lambda point: 1.01 * script(point))


def test_a_tolerance_on_the_outputs_of_modes(rod):
    points = rod.problem.parameters.sample(60)
    rom = fx.reduce(rod.problem, output_tol={"probe": 1e-5}, training=points, checks=2)
    found = fx.validate(rom, rod.problem, 5)
    assert rom.report.converged
    assert max(found.output_errors[f"probe[{mode}]"].max() for mode in range(3)) < 1e-5


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_a_saved_model_is_the_same(rod, shared_path):
    rod.rom.save(path := shared_path / "rod.npz")
    answer, loaded = rod.rom.solve(POINT), fx.load(path, problem=rod.pencil.problem())
    for copy in (loaded, fx.load(path), pickle.loads(pickle.dumps(rod.rom))):
        assert copy.solve(POINT).outputs == pytest.approx(answer.outputs, rel=1e-12)
        assert copy.solve(POINT).output_errors == pytest.approx(answer.output_errors, rel=1e-6)
    mode = rod.rom.reconstruct(POINT, mode=1)
    assert loaded.reconstruct(POINT, mode=1).array == pytest.approx(mode.array)
    heavier = replace(rod.pencil, m=[(c, 1.01 * term) for c, term in rod.pencil.m])
    with pytest.raises(fx.Error, match="another problem"):
        fx.load(path, problem=heavier.problem())


def test_a_file_of_format_3_still_opens(rod):
    rom = fx.load(Path(__file__).with_name("rod-eigen-format-3.npz"), problem=rod.problem)
    answer, (values, modes) = rom.solve(POINT), rod.problem.solve(POINT)
    assert answer.eigenvalues == pytest.approx(values, rel=1e-3)
    assert rom.reconstruct(POINT, mode=1).array == pytest.approx(modes[1].array, abs=0.05)
    energy = rod.problem.evaluate(modes[0], POINT)["energy"]
    assert answer.outputs["energy[0]"] == pytest.approx(energy, rel=1e-2)


def test_a_run_resumes_from_its_checkpoint(rod, tmp_path):
    def stop(step):
        if step.size > 6:
            raise RuntimeError("a power cut")

    path, points = tmp_path / "run.npz", rod.problem.parameters.sample(60)
    with pytest.raises(fx.Error, match="a power cut"):
        fx.reduce(rod.problem, 1e-8, training=points, checkpoint=path, progress=stop)
    rom = fx.reduce(rod.problem, 1e-8, training=points, checks=2, start=fx.load(path))
    assert rom.solve(points).eigenvalues == pytest.approx(rod.pencil.truth(points), rel=1e-8)


@pytest.mark.any_scalar
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("unit", [0, 1j])
def test_iteration_on_a_large_basis_misses_no_mode(hidden, unit):
    rng, window = np.random.default_rng(0), {"round_off": np.zeros(1), "masses": np.ones(1)}
    window = Window(count=3, above=None, shift=0.0, typical=1.0, **window)
    mix = np.eye(70) + 0.005 * (rng.standard_normal((70, 70)) + unit * rng.random((70, 70)))
    stiffness, mass = mix @ mix.conj().T, np.diag(1 / np.arange(1.0, 71) ** 2) + 0 * mix
    if hidden:  # among the last vectors, and coupled to no other
        stiffness[50], stiffness[:, 50], stiffness[50, 50], mass[50, 50] = 0, 0, 1, 0.5
    [(coarse, finer)] = nested_pairs(stiffness[None], mass[None], 60, window, np.zeros(1), 1e-9)
    for pairs, size, tol in ((coarse, 60, 2e-9), (finer, 70, 1e-6)):
        truth = 1 / scipy.linalg.eigvalsh(mass[:size, :size], stiffness[:size, :size])[::-1]
        assert pairs.values[:3] == pytest.approx(truth[:3], rel=tol)
    assert len(coarse.values) == (window.followed if hidden else window.followed + 3)


def test_iteration_passes_over_no_mode_that_its_start_hardly_holds():
    rng, sizes = np.random.default_rng(0), {"round_off": np.zeros(1), "masses": np.ones(1)}
    window = Window(count=2, above=None, shift=0.0, typical=1.0, **sizes)
    inverses = np.tile(1 / np.linspace(1, 30, 60), (300, 1))
    inverses[:, 40] = rng.uniform(0.65, 1, 300)
    couplings = 10 ** rng.uniform(-6, -3, (300, 1, 1)) * rng.standard_normal((300, 60, 60))
    mass = inverses[:, None] * np.eye(60) + couplings + couplings.mT
    stiffness = np.tile(np.eye(60), (300, 1, 1))
    found = nested_pairs(stiffness, mass, 50, window, np.zeros(300), 1e-7)
    truth = 1 / np.linalg.eigvalsh(mass[:, :50, :50])[:, :-3:-1]
    assert np.array([coarse.values[:2] for coarse, _ in found]) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("case", ["tension", "spread", "near zero"])
def test_iteration_is_exact_on_awkward_spectra(case):
    inverses, shift = 1 / np.arange(1.0, 71), 0.0
    if case == "tension":
        inverses[1::2] *= -30
    elif case == "spread":
        inverses[0] = 1e6
    else:
        shift = -2.999
    mix = np.eye(70) + 0.02 * np.random.default_rng(0).standard_normal((70, 70))
    mass = mix * inverses @ mix.T
    sizes = {"round_off": np.zeros(1), "masses": np.ones(1), "typical": 1.0}
    window = Window(count=3, above=None, shift=shift, **sizes)
    stiffness = mix @ mix.T + shift * mass
    [(found, _)] = nested_pairs(stiffness[None], mass[None], 70, window, np.zeros(1), 1e-7)
    assert found.values[:3] == pytest.approx(shift + 1 / np.sort(inverses)[:-4:-1], rel=1e-6)


def refusals():
    pencil = pencils.rod()
    skew = pencil.a[0][1].tolil()
    skew[3, 4] *= 1.01
    signs = [("1", pencils.diagonal((-1) ** np.arange(59)))]
    return {
        "a is not symmetric": replace(pencil, a=[("k", skew.tocsr()), *pencil.a]),
        "m is zero": replace(pencil, m=[("1", 0 * pencil.m[0][1])]),
        "One of a and m must be positive": replace(pencil, a=signs, m=[("k", abs(skew - skew.T))]),
        "minus sign": replace(pencil, m=[("-1", pencil.m[0][1])]),
        "above=0": pencils.rod(held=False, count=1),
        "Lower above": pencils.rod(above=1.5e4),
        "only 59 free unknowns": pencils.rod(count=60),
        "count must be": pencils.rod(count=0),
        "bcs= is for forms": pencils.rod(bcs=[1]),
    }


@pytest.mark.parametrize("reason", refusals())
def test_other_problems_are_refused_with_the_reason(reason):
    with pytest.raises(fx.Error, match=reason):
        refusals()[reason].problem().solve(POINT)


def test_wrong_calls_are_refused(rod, small):
    calls = {
        "no mode 3": lambda: rod.rom.reconstruct(POINT, mode=3),
        "3 basis vectors at least": lambda: rod.rom.truncate(2),
        "which is an eigenproblem": lambda: rod.rom.simulate(POINT, [0, 1]),
        "too small": lambda: fx.reduce(rod.problem, max_size=4, **QUICK),
        "mode= is not for": lambda: small.rom.reconstruct(
            each_of(small.rom.parameters.sample(1))[0], mode=1
        ),
    }
    for reason, call in calls.items():
        with pytest.raises(fx.Error, match=reason):
            call()
