"""The paper's section 5.1 at its own size, against the Fourier oracle and published values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fxprecond as fx
from fxprecond.inverse.factor_bounds import bounds_of_factor
from fxprecond.problems import rotating
from support import fourier

SIDE = 40
NODES = np.array([0.05, 0.2, 0.8])
GRID = np.linspace(0, 1, 250)


@pytest.fixture(scope="module")
def problem():
    return rotating.build(SIDE)


@pytest.fixture(scope="module")
def exact(problem):
    with fx.interpolate_inverse(problem, {"xi": NODES}, sketch="exact") as inverse:
        yield inverse


def test_the_oracle_has_the_known_values():
    weights = fourier.exact_weights(SIDE, NODES, [0.5])
    spectrum = fourier.spectrum(SIDE, NODES, [0.5], weights)
    assert_allclose(weights[0], [-0.16445678, 0.64150549, 0.40511234], atol=1e-8)
    assert_allclose(np.linalg.norm(1 - spectrum), 18.557229, rtol=1e-7)
    assert_allclose(fourier.condition(spectrum), 136.30827, rtol=1e-7)


def test_exact_weights_and_residuals_match_the_oracle(exact):
    weights = fourier.exact_weights(SIDE, NODES, GRID)
    residuals = np.linalg.norm(1 - fourier.spectrum(SIDE, NODES, GRID, weights), axis=1)
    assert_allclose(exact.weights({"xi": GRID}), weights, rtol=0, atol=1e-10)
    assert_allclose(exact.residual({"xi": GRID}), residuals, rtol=1e-9)
    assert exact.residual({"xi": NODES}).max() < 1e-9


def test_the_constants_of_a_factor_enclose_the_oracles(exact):
    eigenvalues = 1 / fourier.symbols(SIDE, NODES[1])
    true = np.array([eigenvalues.real.min(), eigenvalues.real.max(), abs(eigenvalues).max()])
    found = bounds_of_factor(exact.span, 1)
    assert_allclose(found, true, rtol=2e-4)
    assert (np.sign(found - true) == [-1, 1, 1]).all()


def test_the_greedy_is_under_the_papers_condition_numbers(problem):
    options = {"training": {"xi": GRID}, "sketch": "srht", "columns": 128}
    with fx.interpolate_inverse(problem, {"xi": 0}, size=30, **options) as inverse:
        nodes = inverse.points["xi"]
    for size, paper in [(10, 51.6), (20, 16.7), (30, 7.3)]:
        if size < 30:
            with fx.interpolate_inverse(problem, {"xi": nodes[:size]}, **options) as first:
                weights = first.weights({"xi": GRID})
        else:
            weights = inverse.weights({"xi": GRID})
        assert fourier.condition(fourier.spectrum(SIDE, nodes[:size], GRID, weights)).max() < paper


@pytest.mark.parametrize("sketch", ["hadamard", "rademacher", "srht"])
def test_the_error_in_the_weights_falls_with_the_columns(problem, exact, sketch):
    def error(columns):
        options = {"sketch": sketch, "columns": columns, "side": "right", "rows": None}
        with fx.interpolate_inverse(problem, {"xi": NODES}, **options) as inverse:
            miss = inverse.weights({"xi": GRID}) - true
        return np.linalg.norm(miss, axis=1).max() / np.linalg.norm(true, axis=1).max()

    true = exact.weights({"xi": GRID})
    coarse, fine = (error(columns) for columns in (8, 256))
    # The largest entries in these two columns of the paper's table. Eight Hadamard columns do
    # worse here: 8 divides the mesh's 40, so they are constant in y.
    assert coarse < 1.0120 or sketch == "hadamard"
    assert fine < min(0.1369, coarse / 2.5)


@pytest.mark.parallel
def test_the_exact_greedy_follows_the_oracles():
    side, grid = 8, np.linspace(0, 0.93, 32)
    problem = rotating.build(side)
    with fx.interpolate_inverse(problem, size=4, training={"xi": grid}, sketch="exact") as inverse:
        nodes = inverse.points["xi"]
    assert nodes[0] == 0
    for size in range(1, 4):
        weights = fourier.exact_weights(side, nodes[:size], grid)
        residuals = np.linalg.norm(1 - fourier.spectrum(side, nodes[:size], grid, weights), axis=1)
        assert_allclose(residuals[grid == nodes[size]], residuals.max(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"max_condition": 1e4}])
def test_two_points_with_one_operator_do_no_harm(options):
    problem = rotating.build(6)
    with (
        fx.interpolate_inverse(problem, {"xi": [0, 0.3, 1, 0.3]}, **options) as twice,
        fx.interpolate_inverse(problem, {"xi": [0, 0.3]}, **options) as once,
    ):
        weights = twice.weights({"xi": GRID})
        assert_allclose(weights[:, :2] + weights[:, 2:], once.weights({"xi": GRID}), atol=1e-9)
        assert abs(weights).max() < 2
        assert twice.residual(twice.points).max() < 1e-9


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_sketch_that_cannot_tell_two_points_apart_still_interpolates(nonnegative):
    """These columns are constant in y, and the flows at 0.2 and 0.8 differ only in y."""
    options = {"sketch": "hadamard", "columns": 8, "nonnegative": nonnegative}
    with fx.interpolate_inverse(rotating.build(8), {"xi": NODES}, **options) as inverse:
        for nonzeros in (None, 1):
            assert_allclose(inverse.weights({"xi": NODES}, nonzeros=nonzeros), np.eye(3))
