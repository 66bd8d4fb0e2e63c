"""The normal equations, the other weights and the other points, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from support.dense_systems import Dense

pytestmark = pytest.mark.any_scalar
NODES = {"a": np.array([-0.9, 0.1, 0.8, 0.5]), "b": np.array([0.2, 0.9, 0.15, 0.5])}
POINT = {"a": -0.4, "b": 0.7}


@pytest.fixture(scope="module")
def dense():
    return Dense(20)


@pytest.fixture(scope="module")
def problem(dense):
    return dense.problem()


@pytest.mark.parametrize("side", [pytest.param("left", marks=pytest.mark.parallel), "right"])
@pytest.mark.parametrize("sketch", ["exact", "hadamard", "rademacher", "srht"])
def test_the_normal_equations(dense, problem, sketch, side):
    V = np.eye(20) if sketch == "exact" else fx.paper.sketch_matrix(sketch, 20, 6, seed=3)
    products = dense.inverses(NODES) @ dense.matrix(POINT)
    columns, target = (products @ V, V) if side == "right" else (V.T @ products, V.T)
    columns, target = columns.reshape(4, -1).T, target.ravel()
    options = {"sketch": sketch, "columns": 6, "side": side, "seed": 3}
    with fx.interpolate_inverse(problem, NODES, **options) as inverse:
        M, S = fx.paper.normal_equations(inverse, POINT)
    assert_allclose(M, columns.conj().T @ columns)
    assert_allclose(S, columns.conj().T @ target)


def test_baselines(dense, problem):
    with fx.interpolate_inverse(problem, NODES, sketch="exact") as inverse:
        shepard, nearest = fx.paper.shepard(inverse, power=3), fx.paper.nearest_neighbour(inverse)
        apart = np.hypot((NODES["a"] - POINT["a"]) / 2, np.log10(NODES["b"] / POINT["b"]))
        assert_allclose(shepard.weights(POINT), apart**-3 / np.sum(apart**-3))
        for nonzeros in (None, "auto", 2):
            assert_array_equal(nearest.weights(POINT, nonzeros=nonzeros), apart == apart.min())
        for baseline in (shepard, nearest):
            assert_array_equal(baseline.weights(NODES), np.eye(4))
            assert_allclose(baseline.residual(POINT), np.linalg.norm(dense.defect(baseline, POINT)))
            assert baseline.residual(POINT) > inverse.residual(POINT)


def test_a_latin_hypercube_fills_every_slice(problem):
    points = fx.paper.latin_hypercube(problem, 7, seed=2)
    for unit in ((points["a"] + 1) / 2, 1 + np.log10(points["b"])):
        assert_array_equal(np.sort(np.floor(7 * unit)), range(7))
    assert not np.array_equal(points["a"], fx.paper.latin_hypercube(problem, 7, seed=3)["a"])
