"""The projections and the choice of points, against dense algebra."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from fxprecond.algebra.sketches import sketch_rows
from support.dense_systems import PARAMETERS, Dense
from support.finite_differences import Plate, each

pytestmark = pytest.mark.any_scalar
NODES = {"a": np.array([-0.9, 0.1, 0.8, 0.5]), "b": np.array([0.2, 0.9, 0.15, 0.5])}
POINT = {"a": -0.4, "b": 0.7}


@pytest.fixture(scope="module")
def dense():
    return Dense(20)


@pytest.fixture(scope="module")
def problem(dense):
    return dense.problem()


def real_system(dense, point):
    """B and c, real, with ``‖I − P A‖_F = ‖c − B λ‖`` for real λ."""
    columns = (dense.inverses(NODES) @ dense.matrix(point)).reshape(4, -1).T
    target = np.eye(dense.size).ravel()
    return np.vstack([columns.real, columns.imag]), np.concatenate([target, 0 * target])


@pytest.mark.parametrize("side", [pytest.param("left", marks=pytest.mark.parallel), "right"])
@pytest.mark.parametrize("sketch", ["exact", "hadamard", "rademacher", "srht"])
def test_weights_minimise_the_semi_norm(dense, problem, sketch, side):
    V = sketch_rows(sketch, np.arange(20), 20, 6, seed=3)
    products = dense.inverses(NODES) @ dense.matrix(POINT)
    columns, target = (products @ V, V) if side == "right" else (V.T @ products, V.T)
    columns, target = columns.reshape(4, -1).T, target.ravel()
    weights = np.linalg.lstsq(columns, target)[0]
    options = {"sketch": sketch, "columns": 6, "side": side, "seed": 3}
    with fx.interpolate_inverse(problem, NODES, **options) as inverse:
        assert_allclose(inverse.weights(POINT), weights, rtol=1e-9)
        assert_allclose(inverse.residual(POINT), np.linalg.norm(target - columns @ weights))


@pytest.mark.parametrize("constraint", [{}, {"nonnegative": True}, {"max_condition": 1e3}])
@pytest.mark.parametrize("sketch", ["exact", "hadamard", "rademacher", "srht"])
def test_every_sketch_and_constraint_interpolates(dense, problem, sketch, constraint):
    options = {"sketch": sketch, "columns": 4, "rows": 10, **constraint}
    with fx.interpolate_inverse(problem, NODES, **options) as inverse:
        assert inverse.residual(NODES).max() < 1e-9
        for node, nonzeros in itertools.product(each(NODES), [None, 1, "auto"]):
            assert np.linalg.norm(dense.defect(inverse, node, nonzeros=nonzeros)) < 1e-9


def test_nonnegative_weights_match_a_bounded_solver(dense, problem):
    with fx.interpolate_inverse(problem, NODES, sketch="exact", nonnegative=True) as inverse:
        points = problem.parameters.sample(6)
        found = inverse.weights(points)
    for point, weights in zip(each(points), found, strict=True):
        best = scipy.optimize.lsq_linear(*real_system(dense, point), (0, np.inf), method="bvls")
        assert_allclose(weights, best.x, atol=1e-9)
    assert (found == 0).any()


def test_bounded_weights_solve_the_papers_quadratic_program(dense, problem):
    inverses = dense.inverses(NODES)
    ends = np.linalg.eigvalsh((inverses + inverses.conj().mT) / 2)
    norms, limit = np.linalg.norm(inverses, 2, axis=(1, 2)), 500
    row = np.concatenate([limit * ends[:, 0] - norms, -limit * ends[:, -1] - norms])
    point = {"a": 1.0, "b": 0.1}
    B, c = real_system(dense, point)
    B = np.hstack([B, -B])
    best = scipy.optimize.minimize(
        lambda x: (np.sum((B @ x - c) ** 2), 2 * B.T @ (B @ x - c)),
        np.zeros(8),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * 8,
        constraints=scipy.optimize.LinearConstraint(row / abs(row).max(), 0),
        tol=1e-14,
    ).x
    assert best[4:].max() > 1e-3, "the case should have a negative weight"
    assert abs(row @ best) < 1e-6, "and an active constraint"
    with fx.interpolate_inverse(problem, NODES, sketch="exact", max_condition=limit) as inverse:
        assert_allclose(inverse.weights(point), best[:4] - best[4:], atol=1e-4)


def test_an_infeasible_bound_names_the_smallest_that_works(dense, problem):
    inverses = dense.inverses(NODES)
    lowest = np.linalg.eigvalsh((inverses + inverses.conj().mT) / 2)[:, 0]
    with pytest.raises(fx.Error, match="The smallest that works") as caught:
        fx.interpolate_inverse(problem, NODES, max_condition=2)
    smallest = float(str(caught.value).split()[-1].rstrip("."))
    assert_allclose(smallest, max(np.linalg.norm(inverses, 2, axis=(1, 2)) / lowest), rtol=1e-3)
    fx.interpolate_inverse(problem, NODES, max_condition=smallest).destroy()
    with pytest.raises(fx.Error, match="The smallest that works"):
        fx.interpolate_inverse(problem, NODES, max_condition=0.999 * smallest)


@pytest.mark.parallel
def test_a_bound_on_a_diagonal_operator():
    """With more unknowns than Lanczos vectors, and a condition number of exactly 7."""
    problem = fx.from_matrices([("b", np.diag([1] * 30 + [7] * 40))], np.ones(70), PARAMETERS)
    with pytest.raises(fx.Error, match=r"smallest that works .* is 7\.00"):
        fx.interpolate_inverse(problem, POINT, max_condition=6)


def test_a_bound_needs_a_positive_definite_operator():
    problem = fx.from_matrices(
        [("b", np.diag(np.linspace(-1, 2, 80) + 0.01))], np.ones(80), PARAMETERS
    )
    with pytest.raises(fx.Error, match="positive definite operator"):
        fx.interpolate_inverse(problem, POINT, max_condition=1e6)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_sparse_weights(dense, problem, nonnegative):
    points = problem.parameters.sample(30)
    with fx.interpolate_inverse(problem, NODES, sketch="exact", nonnegative=nonnegative) as inverse:
        residuals = [inverse.residual(points, nonzeros=count) for count in (1, 2, 3, 9)]
        for count in (1, 2, 3):
            weights = inverse.weights(points, nonzeros=count)
            assert np.count_nonzero(weights, axis=1).max() == count
            assert not nonnegative or weights.min() == 0
    assert (np.diff(residuals, axis=0) < 1e-12).all()
    assert_allclose(residuals[-1], inverse.residual(points))
    for point, residual in zip(each(points), residuals[0], strict=True):
        products = dense.inverses(NODES) @ dense.matrix(point)
        traces = np.trace(products, axis1=1, axis2=2)
        shares = (traces.real if nonnegative else abs(traces)) / np.linalg.norm(
            products, axis=(1, 2)
        )
        assert_allclose(residual**2, 20 - shares.max() ** 2)


@pytest.mark.parallel
def test_the_default_sketch_is_close_and_ignores_the_partition():
    plate = Plate(18)
    point = {"nu": 0.1, "angle": 0.3, "heat": 0}
    with (
        fx.interpolate_inverse(plate.problem(), size=4, training=100) as shared,
        fx.interpolate_inverse(plate.problem(comm=MPI.COMM_SELF), size=4, training=100) as alone,
    ):
        assert_array_equal(shared.points["nu"], alone.points["nu"])
        assert_allclose(shared.weights(point), alone.weights(point), rtol=1e-8)
    matrix = plate.matrix(point).toarray()
    products = [np.linalg.solve(plate.matrix(n).toarray(), matrix) for n in each(shared.points)]
    columns, target = np.reshape(products, (4, -1)).T, np.eye(18**2).ravel()
    true = np.linalg.norm(target - columns @ shared.weights(point))
    assert_allclose(shared.residual(point), true, rtol=0.1)
    assert true**2 < 1.05 * np.linalg.lstsq(columns, target)[1]


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale_changes_nothing(scale):
    with (
        fx.interpolate_inverse(Plate(6).problem(), size=4, training=50) as plain,
        fx.interpolate_inverse(Plate(6, scale).problem(), size=4, training=50) as scaled,
    ):
        points = plain.parameters.sample(5)
        assert_allclose(scaled.weights(points), plain.weights(points), rtol=1e-7)


def test_the_greedy_goes_on_from_given_points_and_stops_when_exact(dense, problem):
    with fx.interpolate_inverse(problem, NODES, size=6) as inverse:
        assert inverse.size == 6
        assert_array_equal(inverse.points["a"][:4], NODES["a"])
    scaled = fx.from_matrices([("b", dense.terms[0])], dense.load, PARAMETERS)
    with fx.interpolate_inverse(scaled, size=5) as inverse:
        assert_allclose(inverse.weights(POINT), inverse.points["b"] / POINT["b"])
        assert inverse.size == 1


def test_shapes_and_summary(problem):
    with fx.interpolate_inverse(problem, NODES) as inverse:
        assert "4 point(s), 20 unknowns" in repr(inverse)
        for count, nonzeros in itertools.product((0, 1, 300), (None, "auto")):
            points = problem.parameters.sample(count)
            assert inverse.weights(points, nonzeros=nonzeros).shape == (count, 4)
            assert inverse.residual(points, nonzeros=nonzeros).shape == (count,)
    assert (inverse.weights(POINT).shape, inverse.residual(POINT).shape) == ((4,), ())
    assert "destroyed" in repr(inverse)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "points=, or their number as size="),
        ({"points": {"a": [], "b": []}}, "points is empty"),
        ({"points": NODES, "size": 2}, "size must be a whole number, 4 or more"),
        ({"points": {"a": 0, "B": 1}}, "Did you mean 'b'"),
        ({"size": 2, "sketch": "shrt"}, "Did you mean 'srht'"),
        ({"size": 2, "columns": 0}, "columns must be"),
        ({"size": 2, "nonnegative": True, "max_condition": 9}, "not both"),
        ({"size": 2, "sketch": "exact", "memory": 1e4}, "exact Frobenius norm needs"),
        ({"points": NODES, "rows": 8, "memory": 1e4}, "4 factorizations need"),
    ],
)
def test_bad_arguments(problem, arguments, message):
    with pytest.raises(fx.Error, match=message):
        fx.interpolate_inverse(problem, **arguments)


def test_a_full_memory_ends_the_greedy_with_what_it_has(problem):
    with fx.interpolate_inverse(problem, POINT) as one:
        memory = 2.5 * one.span.pool.factor_bytes
    with pytest.warns(fx.AccuracyWarning, match="stopped at 2 of 5"):
        inverse = fx.interpolate_inverse(problem, size=5, rows=8, memory=memory)
    with inverse:
        assert inverse.solve(POINT).converged


@pytest.mark.parallel
def test_a_singular_interpolation_point_is_named(dense):
    problem = fx.from_matrices([("a", dense.terms[0])], dense.load, PARAMETERS)
    with pytest.raises(fx.Error, match="singular at a=0"):
        fx.interpolate_inverse(problem, {"a": [1, 0], "b": 1})
