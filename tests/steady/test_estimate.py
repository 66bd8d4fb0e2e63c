"""With default settings, the estimate is close to the true error on problems of every kind."""

import itertools
from functools import cache

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.algebra import work
from fxprecond.problems import opus, rotating
from support.finite_differences import Plate
from support.gallery import COMPLEX, GALLERY

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")


@cache
def of_the_gallery(name):
    problem = GALLERY[name]()
    return fx.reduce(problem), problem


def at_corners(rom, problem):
    corners = np.array(list(itertools.product(*((p.low, p.high) for p in problem.parameters))))
    return fx.validate(rom, problem, problem.parameters.to_points(corners))


def assert_trustworthy(rom, problem):
    result = fx.validate(rom, problem, 200)
    assert rom.report.converged
    assert np.mean((result.effectivity >= 0.5) & (result.effectivity <= 2)) >= 0.99
    assert result.effectivity.min() >= 0.2
    assert np.mean(result.relative_error <= rom.report.tol) >= 0.99
    for name, errors in result.output_errors.items():
        assert np.mean(errors <= result.output_estimates[name]) >= 0.95
    corners = at_corners(rom, problem)
    assert corners.relative_error.max() < 3 * rom.report.tol
    measurable = corners.effectivity[corners.relative_error > 1e-10]
    assert abs(np.log(measurable)).max(initial=0) < np.log(3)
    return result


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.complex] * (name in COMPLEX)) for name in GALLERY],
)
def test_the_gallery(name):
    assert_trustworthy(*of_the_gallery(name))


def test_opus_on_a_coarse_mesh():
    problem = opus.build(3)
    assert_trustworthy(fx.reduce(problem, 1e-2), problem)


def test_no_pocket_is_left_where_the_projection_is_nearly_singular():
    """Random points alone miss it with this seed, and one in 3,000 is then out by 3 to 200 tol."""
    rom = fx.reduce(opus.build(8), 1e-2, seed=3)
    assert rom.solve(rom.parameters.sample(20_000, seed=9)).relative_error.max() < 0.03


def test_validation_leaves_out_the_interpolation_that_its_truth_shares():
    rom, problem = of_the_gallery("moving_source")
    result = fx.validate(rom, problem, 60)
    estimates = result.output_estimates["mean"]
    assert 1 < np.median(estimates / result.output_errors["mean"]) < 5
    assert (rom.solve(result.points).output_errors["mean"] > estimates).all()


def test_corners_keep_their_estimate_where_factors_are_dear_and_few(monkeypatch):
    problem = opus.build(4)
    with monkeypatch.context() as patch:
        patch.setattr(work, "worth_iterating", lambda *_: True)
        rom = fx.reduce(problem, 1e-2, seed=3)
    result = at_corners(rom, problem)
    assert 1 / 3 < result.effectivity.min() <= result.effectivity.max() < 2


@pytest.mark.parametrize("seed", [1, 2])
def test_other_seeds_through_resonances(seed):
    _, problem = of_the_gallery("helmholtz")
    assert_trustworthy(fx.reduce(problem, seed=seed), problem)


def test_the_estimate_follows_the_error_down_to_1e_10():
    problem = rotating.build(12)
    result = assert_trustworthy(fx.reduce(problem, 1e-10, training=300), problem)
    assert result.relative_error.max() > 1e-12


def test_scale_changes_nothing():
    scalings = [{}, {"scale": 1e8}, {"scale": 1e-8}, {"load": 1e-14}]
    problems = [Plate(side=7, **scaling).problem() for scaling in scalings]
    problems += [Plate(side=7).problem(product=Plate(side=7).product * s) for s in (1e8, 1e-8)]
    first, *others = (fx.reduce(problem, 1e-2, training=60, checks=5) for problem in problems)
    points = first.parameters.sample(10)
    for rom in others:
        assert rom.size == first.size
        relative_errors = rom.solve(points).relative_error
        assert relative_errors == pytest.approx(first.solve(points).relative_error, rel=1e-4)


@pytest.mark.parallel
def test_boundary_values_count_in_the_norm_and_are_exact_at_any_size():
    problem = GALLERY["oseen"]()
    rom = fx.reduce(problem, 1e-2, training=100)
    result = fx.validate(rom, problem, 10)
    assert result.estimate / result.relative_estimate == pytest.approx(
        result.error / result.relative_error, rel=1e-2
    )
    point, fixed = problem.parameters.sample(1), ~problem.space.free
    exact, crude = problem.solve(point), rom.truncate(1).reconstruct(point)
    assert np.array_equal(crude.x.petsc_vec.array[fixed], exact.x.petsc_vec.array[fixed])
