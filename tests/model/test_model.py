import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.model.weights import FittedWeights
from support.finite_differences import Plate, each

POINT = {"nu": 0.1, "angle": 0.7, "heat": 0.2}


@pytest.fixture(scope="module")
def rom():
    return fx.reduce(Plate().problem(), tol=1e-3, training=300)


def test_a_batch_equals_its_points_one_by_one(rom):
    points = rom.parameters.sample(300)
    batch = rom.solve(points)
    assert batch.coefficients.shape == (300, rom.size)
    for index in (0, 299):
        single = rom.solve(each(points)[index])
        assert np.shape(single.error) == np.shape(single.outputs["mean"]) == ()
        assert single.coefficients == pytest.approx(batch.coefficients[index], abs=1e-9)
        assert single.error == pytest.approx(batch.error[index])
        assert single.outputs["flux"] == pytest.approx(batch.outputs["flux"][index])
    assert "300 points" in repr(batch)
    assert "mean = " in repr(single)


def test_no_points(rom):
    answer = rom.solve({"nu": [], "angle": 0, "heat": 0})
    assert answer.outputs["mean"].shape == answer.error.shape == (0,)
    assert answer.coefficients.shape == (0, rom.size)


def test_points_outside_the_ranges_are_flagged(rom):
    with pytest.warns(fx.AccuracyWarning, match="outside the trained ranges"):
        answer = rom.solve(POINT | {"nu": [0.02, 1.0, 1.01, 0.019]})
    assert answer.outside.tolist() == [False, False, True, True]


def test_a_singular_point_spoils_only_itself():
    problem = fx.from_matrices(
        [("a", np.eye(3))], np.ones(3), [fx.Parameter("a", -1, 1)], outputs={"y": np.ones(3)}
    )
    with pytest.warns(fx.AccuracyWarning, match="singular at some points"):
        answer = fx.reduce(problem, training=20).solve({"a": [-0.5, 0.0, 0.25]})
    assert answer.failed.tolist() == [False, True, False]
    assert answer.outputs["y"] == pytest.approx([-6, np.nan, 12], nan_ok=True)
    assert answer.error[1] == answer.relative_error[1] == answer.output_errors["y"][1] == np.inf


def test_many_points_do_not_hold_their_coefficients(rom, monkeypatch):
    monkeypatch.setattr("fxprecond.steady.model.answering._MOST_KEPT", 1000)
    points = rom.parameters.sample(20_000)
    tracemalloc.start()
    answer = rom.solve(points)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 8 * 20_000 * rom.size
    assert answer.coefficients[-1] == pytest.approx(rom.solve(each(points)[-1]).coefficients)


def test_weights_pick_out_a_factor_at_its_own_point(rom):
    weights = rom.weights(rom.report.factors)
    assert weights == pytest.approx(np.eye(len(weights)), abs=1e-4)


def test_a_copy_for_another_process_answers_alike(rom):
    assert pickle.loads(pickle.dumps(rom)).solve(POINT).outputs == rom.solve(POINT).outputs


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_fitted_weights_match_dense_least_squares_even_with_a_repeated_factor(imaginary):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(4, 2, 30)) + imaginary * rng.normal(size=(4, 2, 30))
    terms[3] = terms[0]
    target, theta = rng.normal(size=30), rng.normal(size=(1, 2)) + imaginary
    columns = np.einsum("k,ikn->ni", theta[0], terms)
    best = np.linalg.norm(target - columns @ np.linalg.lstsq(columns, target)[0])
    fit = FittedWeights.of(terms, target)
    weights = fit(None, theta)
    assert np.linalg.norm(target - columns @ weights[0]) == pytest.approx(best)
    assert np.linalg.norm(fit.residuals(theta, weights)) == pytest.approx(best)
    # The Karush-Kuhn-Tucker conditions.
    positive = replace(fit, nonnegative=True)(None, theta)[0]
    gradient = (columns.conj().T @ (columns @ positive - target)).real
    assert min(positive.min(), gradient.min()) > -1e-10
    assert positive @ gradient == pytest.approx(0, abs=1e-10)
