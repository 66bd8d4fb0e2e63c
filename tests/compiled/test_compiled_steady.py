"""The C library beside NumPy, on steady linear models."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from fxprecond.base.expressions import FUNCTIONS
from fxprecond.model.contents import with_contents
from fxprecond.steady.compiled import steady_program
from fxprecond.steady.compiled.compact_terms import compact_fields
from support.dense_systems import IS_COMPLEX, Dense
from support.exported import assert_columns, assert_same, sanitized, wider
from support.finite_differences import Plate, each
from support.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
POINT = {"nu": 0.1, "angle": 0.7, "heat": 0.2}


@pytest.fixture(scope="module")
def plate():
    problem = Plate(side=8).problem()
    return fx.reduce(problem, 1e-3, projection="preconditioned", training=100, checks=3)


@pytest.fixture(scope="module")
def waves():
    """Symmetric, and not definite for k > 1. At q = 1 its loads cancel."""
    rng, n = np.random.default_rng(1), 40
    load, weights = rng.normal(size=n), rng.normal(size=(n, n))
    problem = fx.from_matrices(
        [("1", np.diag(np.arange(1.0, n + 1))), ("-k", np.eye(n))],
        [("0.3", load), ("-0.1*q", 3 * load)],
        [fx.Parameter("k", -3, 0.5), fx.Parameter("q", 2, 3)],
        outputs={
            "y": rng.normal(size=(5, n)),
            "power": {"quadratic": [("q", weights), ("1", np.eye(n))], "linear": load},
        },
    )
    return fx.reduce(problem, 1e-3, projection="galerkin", training=50, checks=3)


@pytest.fixture(scope="module")
def models(plate, waves):
    return {
        "preconditioned": plate,
        "truncated": plate.truncate(5),
        "empty": plate.truncate(0),
        "symmetric": waves,
        "boundary values": fx.load(ROOT / "tests/release/slab-format-2.npz"),
        "no spare vectors": fx.load(ROOT / "tests/release/wall-0.1.0.npz"),
        "given weights": fx.paper.weak_greedy(Dense().problem(), 4, method="standard", training=20),
    }


@pytest.mark.parametrize(
    "name",
    ["preconditioned", "truncated", "empty", "symmetric"]
    + ["boundary values", "no spare vectors", "given weights"],
)
def test_it_answers_as_numpy_does(models, name):
    rom, fast = models[name], models[name].compiled()
    points = wider(rom.parameters, 53)
    assert_same(fast.solve(points), rom.solve(points))
    for point in each(points)[:3]:
        assert_same(fast.solve(point), rom.solve(point))
        assert repr(fast.solve(point)).split("±")[0] == repr(rom.solve(point)).split("±")[0]
    nothing = {name: [] for name in points}
    assert_same(fast.solve(nothing), rom.solve(nothing))


def test_compact_terms_keep_the_outputs_and_three_digits_of_the_estimates(
    plate, monkeypatch, tmp_path
):
    monkeypatch.setattr("fxprecond.steady.compiled.compact_terms._LEAST_BYTES", 0)
    rom = plate.truncate(5)
    fast, points, known = rom.compiled(), wider(rom.parameters, 30), rom.report.snapshots
    compact = compact_fields(rom.system, 1)
    assert compact["count"] < np.prod(rom.system.operator.shape[:2])
    found, wanted = fast.solve(points), rom.solve(points)
    assert_same(found, wanted, of_errors=1e-3)
    assert abs(found.error / wanted.error - 1).max() > 1e-9
    # At a snapshot the error is round-off, which single precision would hide.
    assert_same(fast.solve(known), rom.solve(known), 1e-12)
    monkeypatch.setattr(steady_program, "program", partial(steady_program.program, compact=compact))
    answers = sanitized(rom, tmp_path, "-march=native")
    assert_columns(answers(np.transpose(list(points.values()))), wanted, of_errors=1e-3)


def test_indefinite_and_unloaded_points(waves):
    points = {"k": [1.5, 2.5, 7.3, -1.0], "q": [2, 2, 2, 1]}
    answer = waves.compiled().solve(points)
    assert_same(answer, waves.solve(points))
    assert not answer.failed.any() and not answer.coefficients[-1].any()


def test_a_singular_point_spoils_only_itself_and_warns():
    problem = fx.from_matrices(
        [("a", np.eye(3))], np.ones(3), [fx.Parameter("a", -1, 1)], outputs={"y": np.ones(3)}
    )
    rom, points = fx.reduce(problem, training=20), {"a": [-0.5, 0.0, 0.25]}
    with pytest.warns(fx.AccuracyWarning, match="singular at some points"):
        answer = rom.compiled().solve(points)
    assert_allclose(answer.outputs["y"], [-6, np.nan, 12])
    assert_same(answer, rom.solve(points))
    assert_same(rom.compiled().solve({"a": 0.0}), rom.solve({"a": 0.0}))


def test_every_function_of_the_grammar():
    plain = [name for name, (_, count) in FUNCTIONS.items() if count == 1]
    texts = [f"{name}(a)" for name in plain] + ["atan2(a, -2)", "min(a, 0.5)", "max(a, 0.5)"]
    texts += [f"where(a {sign} 0.5, -a, +a^2.5)" for sign in ("<", "<=", ">", ">=", "==", "!=")]
    texts += ["1/2 - sign(a - 0.5)*pi*1D-1", "min(1e999, 007)"]
    outputs = {text: [(text, np.ones(2))] for text in texts}
    problem = fx.from_matrices(
        np.eye(2), np.ones(2), [fx.Parameter("a", 0.1, 0.9)], outputs=outputs
    )
    rom, points = fx.reduce(problem, training=5, checks=1), {"a": [0.2, 0.5, 0.8]}
    assert_same(rom.compiled().solve(points), rom.solve(points), 1e-14)
    with pytest.raises(fx.Error, match=r"'sqrt\(a\)' is nan at a=-1"):
        rom.compiled().solve({"a": -1.0})
    with pytest.raises(fx.Error, match="Give finite numbers"):
        rom.compiled().solve({"a": np.nan})


def test_it_warns_as_the_plain_model_does(plate):
    def said(rom, point):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rom.solve(point)
        return [(str(each.message), each.filename) for each in caught]

    def reported(**changes):
        return fx.ReducedModel(with_contents(plate._own, report=replace(plate.report, **changes)))

    assert said(plate.compiled(), POINT) == []
    for rom, point in [
        (plate, POINT | {"nu": 2.0}),
        (reported(tol=1e-15, history=()), POINT),
        (reported(output_tol={"flux": 1e-20}), POINT),
        (reported(doubts=("A doubt.",)), POINT),
    ]:
        assert said(rom.compiled(), point) == said(rom, point) != []


def test_it_keeps_the_whole_interface(plate, tmp_path):
    fast = plate.compiled()
    assert isinstance(fast, fx.ReducedModel) and fast.compiled() is fast
    assert "compiled" not in repr(plate)
    for other in (fast, pickle.loads(pickle.dumps(fast)), copy.deepcopy(fast), fast.truncate(5)):
        assert "compiled" in repr(other)
        assert_same(other.solve(POINT), plate.truncate(other.size).solve(POINT))
    assert fast.gradient(POINT) == plate.gradient(POINT)
    assert_array_equal(fast.reconstruct(POINT).array, plate.reconstruct(POINT).array)
    fast.save(tmp_path / "m.npz")
    assert fx.load(tmp_path / "m.npz").solve(POINT).outputs == plate.solve(POINT).outputs


def test_a_long_batch_finds_its_coefficients_later(plate, monkeypatch):
    monkeypatch.setattr("fxprecond.compiled.answers._MOST_KEPT", 1000)
    points = plate.parameters.sample(1300)
    assert_same(pickle.loads(pickle.dumps(plate.compiled().solve(points))), plate.solve(points))


def test_threads_share_a_model(plate):
    fast, points = plate.compiled(), plate.parameters.sample(200)
    queries = [*each(points), *[points] * 6][::-1]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(fast.solve, queries))
    for query, answer in zip(queries, answers, strict=True):
        assert_array_equal(answer.coefficients, fast.solve(query).coefficients)


def test_plain_c_under_the_sanitizers(waves, tmp_path):
    rom = waves
    points = wider(rom.parameters, 15)
    rows = np.column_stack(list(points.values()))
    rows[1, 0] *= -1
    columns = sanitized(rom, tmp_path, "-DFX_SCALAR")([rows[0] * np.nan, rows[0] * np.inf, *rows])
    assert columns[1, :2].all() and np.isnan(columns[4, :2]).all()
    assert_columns(columns[:, 2:], rom.solve(rom.parameters.to_points(rows)))


@pytest.mark.any_scalar
@pytest.mark.parametrize(
    "text, reason", [("1 + 1j*a", "complex"), ("2 + bessel_j(0, a)", "bessel_j")]
)
def test_what_c_cannot_do_is_refused_with_the_reason(text, reason, tmp_path):
    problem = fx.from_matrices([(text, np.eye(2))], np.ones(2), [fx.Parameter("a", 0, 1)])
    rom = fx.reduce(problem, training=5, checks=1)
    for call in rom.compiled, lambda: rom.export(tmp_path / "m.c"):
        with pytest.raises(fx.Error, match=f"{reason}|complex" if IS_COMPLEX else reason):
            call()
    assert not list(tmp_path.iterdir())
