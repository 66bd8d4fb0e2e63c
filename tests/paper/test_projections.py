"""Projections on a given space and δ, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import fxprecond as fx
from fxprecond.paper.pencil import Pencil
from support.dense_projections import RandomSystem
from support.finite_differences import each, whole


def on_every_build(test):
    return pytest.mark.parallel(pytest.mark.any_scalar(test))


def setting(seed, size=4, **options):
    system = RandomSystem(seed, **options)
    snapshots = fx.paper.Snapshots(system.problem, size + 2, seed=seed)
    return system, snapshots.pod(size), system.pod(snapshots.points, size)


def dense_preconditioner(system, method, projection, point):
    riesz = np.linalg.inv(system.product)
    if method == "preconditioned":
        return system.preconditioner(projection.model, point)
    matrix = system.matrix(point)
    return {
        "galerkin": riesz,
        "minimal-residual": riesz @ matrix.conj().T @ riesz,
        "best": np.linalg.inv(matrix),
    }[method]


@on_every_build
@pytest.mark.parametrize("method", ["preconditioned", "galerkin", "minimal-residual", "best"])
def test_each_method_and_its_delta_match_their_definitions(method):
    system, basis, dense = setting(0, size=10)
    size = {"size": 2, "training": 10} if method == "preconditioned" else {}
    projection = fx.paper.project(system.problem, basis, method=method, **size)
    points = system.problem.parameters.sample(2)
    errors = projection.errors(fx.paper.Snapshots(system.problem, points))
    for point, delta, error in zip(each(points), projection.delta(points), errors, strict=True):
        preconditioner = dense_preconditioner(system, method, projection, point)
        expected, true = system.projected(dense, preconditioner, point), system.solve(point)
        assert system.norm(whole(projection.reconstruct(point)) - expected) < 1e-9
        assert error == pytest.approx(system.norm(true - expected) / system.norm(true), rel=1e-5)
        assert delta == pytest.approx(system.delta(dense, preconditioner, point), abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_delta_bounds_the_error_and_solves_the_papers_eigenproblem(seed):
    system, basis, dense = setting(seed, size=1 + 2 * seed, n=20 + 3 * seed)
    weights = {"weights": ("fitted", "frobenius")[seed % 2], "nonnegative": seed % 4 > 1}
    projection = fx.paper.project(system.problem, basis, size=1 + seed % 3, training=20, **weights)
    for point in each(system.problem.parameters.sample(6, seed)):
        delta, constant = projection.delta(point), projection.quasi_optimality(point)
        assert np.ndim(delta) == 0
        true, reduced = system.solve(point), whole(projection.reconstruct(point))
        best = system.best(dense, true)
        assert system.norm(best - reduced) <= delta * system.norm(true - reduced) + 1e-13
        assert system.norm(true - reduced) <= constant * system.norm(true - best) + 1e-13
        preconditioner = system.preconditioner(projection.model, point)
        b = (preconditioner @ system.matrix(point)).T @ system.product @ dense
        c = dense.T @ b @ np.linalg.solve(b.T @ np.linalg.solve(system.product, b), b.T @ dense)
        gamma = scipy.linalg.eigh(c, dense.T @ system.product @ dense)[0][0]
        assert constant == pytest.approx(gamma**-0.5, rel=1e-7)
        assert delta == pytest.approx(system.delta(dense, preconditioner, point), abs=1e-6)


@pytest.mark.any_scalar
def test_the_minimal_residual_is_minimal_and_both_classical_estimates_are_dual_norms():
    system, basis, dense = setting(1, diagonal_norm=True)
    point = {"s": 0.7, "t": 0.2}
    dual = np.linalg.inv(system.root).conj().T
    matrix, rhs = dual @ system.matrix(point), dual @ system.rhs(point)
    for method in ("galerkin", "minimal-residual"):
        rom = fx.paper.project(system.problem, basis, method=method).model
        answer, reduced = rom.solve(point), whole(rom.reconstruct(point))
        assert answer.error == pytest.approx(np.linalg.norm(rhs - matrix @ reduced))
        assert answer.outputs["y"] == pytest.approx(system.output @ reduced)
        assert "does not track the error" in rom.report.notes[-1]
    assert answer.error**2 == pytest.approx(np.linalg.lstsq(matrix @ dense, rhs)[1][0])


@on_every_build
def test_fitted_weights_minimise_the_bound_on_delta():
    system, basis, dense = setting(2)
    free = fx.paper.project(system.problem, basis, size=3, training=10)
    point = {"s": -0.9, "t": 2.5}
    tests = dense.conj().T @ system.root.conj().T
    inverses = system.inverses(free.model.report.factors)
    table = np.column_stack(
        [(tests @ system.in_norm(p @ system.matrix(point))).ravel() for p in inverses]
    )
    expected, squares = np.linalg.lstsq(table, tests.ravel())[:2]
    assert free.model.weights(point) == pytest.approx(expected, abs=1e-7)
    assert free.delta(point) <= np.sqrt(squares[0])
    split = np.vstack([table.real, table.imag]), np.append(tests.real, tests.imag)
    positive = free.refit(nonnegative=True).model.weights(point)
    assert positive == pytest.approx(scipy.optimize.nnls(*split)[0], abs=1e-7)


@on_every_build
def test_each_point_is_where_delta_was_largest():
    system, basis, dense = setting(3)
    training = system.problem.parameters.sample(25)
    projection = fx.paper.project(system.problem, basis, size=3, training=training)
    chosen = projection.model.report.factors
    for m in range(3):
        before = projection.refit(m) if m else None
        method = "preconditioned" if m else "galerkin"
        deltas = [
            system.delta(dense, dense_preconditioner(system, method, before, point), point)
            for point in each(training)
        ]
        assert chosen["s"][m] == training["s"][np.argmax(deltas)]
    assert projection.delta(chosen).max() < 1e-5


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_given_inverse_lends_its_points_and_weights(nonnegative, tmp_path):
    system, basis, _ = setting(4)
    problem = system.problem
    knots, points = problem.parameters.sample(4, 1), problem.parameters.sample(9, 2)
    options = {"sketch": "exact", "nonnegative": nonnegative}
    with fx.interpolate_inverse(problem, knots, **options) as inverse:
        own = fx.paper.project(problem, basis, inverse=inverse, weights="inverse")
        expected = inverse.weights(points)
    assert own.model.weights(points) == pytest.approx(expected, abs=1e-7)
    assert own.refit().delta(points).mean() < own.delta(points).mean()
    with fx.interpolate_inverse(problem, {k: v[:2] for k, v in knots.items()}, **options) as two:
        fewer = own.refit(2, weights="frobenius", nonnegative=nonnegative)
        assert fewer.model.weights(points) == pytest.approx(two.weights(points), abs=1e-7)
    own.model.save(tmp_path / "model.npz")
    assert fx.load(tmp_path / "model.npz").solve(points).error == pytest.approx(
        own.model.solve(points).error
    )


def test_a_model_or_a_list_of_fields_gives_the_space():
    system = RandomSystem(5)
    problem, point = system.problem, {"s": 0.1, "t": 1.0}
    rom = fx.paper.weak_greedy(problem, 3, method="standard", training=10)
    fields = [problem.solve(p) for p in each(rom.report.snapshots)]
    expected = system.best(system.solutions(rom.report.snapshots), system.solve(point))
    for given in (rom, fields + fields[:1]):
        best = fx.paper.project(problem, given, method="best")
        assert whole(best.reconstruct(point)) == pytest.approx(expected)


def test_scaling_the_operator_changes_nothing():
    points, deltas = {"s": [0.3, -0.8], "t": [0.2, 2.0]}, []
    for scale in (1, 1e-8, 1e8):
        system, basis, _ = setting(6, size=10, scale=scale)
        options = [{"size": 2, "training": 10}, {"method": "minimal-residual"}]
        deltas.append([fx.paper.project(system.problem, basis, **o).delta(points) for o in options])
    assert np.ptp(deltas, axis=0).max() < 1e-6


@pytest.mark.parallel
def test_the_greedy_stops_once_delta_vanishes_even_with_idle_ranks():
    matrix = np.array([[2.0, 1.0], [0.0, 1.0]])
    problem = fx.from_matrices([("s", matrix)], np.ones(2), [fx.Parameter("s", 1, 2)])
    projection = fx.paper.project(problem, fx.paper.Snapshots(problem, 2).pod(), size=5, training=9)
    assert "on 1 basis vectors, with 1 interpolation point" in repr(projection)
    assert projection.quasi_optimality({"s": 1.3}) == pytest.approx(1)


def test_the_greedy_stops_when_the_candidates_run_out():
    system, basis, _ = setting(0)
    projection = fx.paper.project(system.problem, basis, size=9, training=2)
    assert len(projection.model.report.factors["s"]) == 2


def test_a_singular_projection_has_no_finite_constant():
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    problem = fx.from_matrices([("s", turn)], np.eye(2)[0], [fx.Parameter("s", 1, 2)])
    galerkin = fx.paper.project(problem, [problem.solve({"s": 1})], method="galerkin")
    assert (galerkin.delta({"s": 1.5}), galerkin.quasi_optimality({"s": 1.5})) == (1, np.inf)


@pytest.mark.parametrize("gap", [1.0, 1e-3, 1e-7, 0.0])
def test_the_pencil_finds_the_top_of_a_cluster(gap):
    rng = np.random.default_rng(0)
    mixing = np.eye(40) + 0.1 * rng.normal(size=(40, 40))
    left, right = mixing.T * (3 - gap * np.linspace(0, 1, 40) ** 2) @ mixing, mixing.T @ mixing
    with Pencil(40) as pencil:
        assert pencil.largest(left, right) == pytest.approx(3, rel=2e-6)
        assert pencil.largest(left, right, floor=2.9) == pytest.approx(3, rel=2e-6)
        assert pencil.largest(left, right, floor=3.1) == 0


@pytest.mark.parallel
def test_bad_arguments_are_named():
    system, basis, _ = setting(0)
    problem, other = system.problem, RandomSystem(1).problem
    with fx.interpolate_inverse(problem, size=1) as destroyed:
        pass
    for options, message in [
        ({}, "either size="),
        ({"method": "galerkn"}, "Did you mean 'galerkin'"),
        ({"method": "galerkin", "size": 3}, "truncate the basis"),
        ({"size": 0}, "size must be"),
        ({"size": 2, "weights": "inverse"}, "Give inverse="),
        ({"inverse": destroyed}, "has been destroyed"),
        ({"size": 200, "memory": "1MB"}, "Use fewer points"),
    ]:
        with pytest.raises(fx.Error, match=message):
            fx.paper.project(problem, basis, **options)
    with pytest.raises(fx.Error, match="another problem"):
        fx.paper.project(other, basis, method="best")
    with pytest.raises(fx.Error, match="list of fields"):
        fx.paper.project(problem, np.eye(24), method="best")
    best = fx.paper.project(problem, basis, method="best")
    with pytest.raises(fx.Error, match="no reduced model"):
        best.model.solve({})
    with pytest.raises(fx.Error, match="no points or weights"):
        best.refit()
    with pytest.raises(fx.Error, match="only 1 point"):
        fx.paper.project(problem, basis, size=1, training=3).refit(2)
