"""``fx.reduce`` against SciPy's solver and dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.algebra.blocks import IS_COMPLEX
from fxprecond.calls.binding import bound
from support.finite_differences import Plate, each, whole

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]
WORLD = MPI.COMM_WORLD
PLATE = Plate(shift=2j if IS_COMPLEX else 0)


@pytest.fixture(scope="module")
def problem():
    return PLATE.problem()


@pytest.fixture(scope="module")
def rom(problem):
    return fx.reduce(problem, tol=1e-3, training=400)


@pytest.mark.any_scalar
@pytest.mark.parametrize("projection", ["galerkin", "preconditioned"])
def test_the_model_solves_its_equations(problem, projection):
    rom = fx.reduce(problem, tol=1e-3, training=100, checks=0, projection=projection)
    assert rom.report.projection == projection
    basis = np.vstack(WORLD.allgather(bound(rom, problem._own).contents.vectors(rom.size)))
    tests = (PLATE.product @ basis).conj().T
    assert tests @ basis == pytest.approx(np.eye(rom.size), abs=1e-12)
    inverses = [np.linalg.inv(PLATE.matrix(each_).toarray()) for each_ in each(rom.report.factors)]
    for point in each(problem.parameters.sample(3)):
        inverse = np.tensordot(rom.weights(point), inverses, 1)
        matrix, load = inverse @ PLATE.matrix(point) @ basis, inverse @ PLATE.rhs(point)
        rows = tests @ inverse if projection == "preconditioned" else basis.conj().T
        coefficients = np.linalg.solve(rows @ PLATE.matrix(point) @ basis, rows @ PLATE.rhs(point))
        residual = load - matrix @ coefficients
        answer = rom.solve(point)
        assert answer.coefficients == pytest.approx(coefficients, abs=1e-10)
        assert answer.error == pytest.approx(
            PLATE.norm(PLATE.solve(point) - basis @ coefficients), rel=0.4
        )
        assert answer.corrections["mean"] == pytest.approx(PLATE.mean @ residual, rel=1e-4)
        corrected = PLATE.mean @ (basis @ coefficients + residual)
        assert answer.outputs["mean"] == pytest.approx(corrected, rel=1e-10)


@pytest.mark.any_scalar
def test_validation_matches_scipy_and_the_estimates_match_it(problem, rom):
    result = fx.validate(rom, problem, 60)
    for index, point in enumerate(each(result.points)[:4]):
        exact = PLATE.solve(point)
        error = PLATE.norm(whole(rom.reconstruct(point)) - exact)
        assert result.error[index] == pytest.approx(error)
        assert result.relative_error[index] == pytest.approx(error / PLATE.norm(exact))
        assert result.outputs["mean"][index] == pytest.approx(PLATE.mean @ exact)
    assert np.mean(result.relative_error <= 1e-3) >= 0.95
    assert 0.5 < result.effectivity.min() <= result.effectivity.max() < 2
    for name, errors in result.output_errors.items():
        assert np.mean(errors <= result.output_estimates[name]) >= 0.9
        assert np.median(result.output_estimates[name] / errors) < 5


def test_coverage_is_the_clopper_pearson_bound(problem, rom):
    all_good = fx.validate(rom, problem, 20, tol=0.5)
    assert all_good.coverage() == pytest.approx(0.05 ** (1 / 20))
    assert "With 95% confidence, at least 86% of points are under" in str(all_good)
    half = fx.validate(rom, problem, 20, tol=np.median(all_good.scaled_error))
    assert half.coverage(0.975) == pytest.approx(0.2720, abs=1e-4)  # the tables' 10 of 20


def test_the_report(rom):
    report = rom.report
    assert report.converged
    assert report.history[-1].estimate <= 1e-3
    assert report.history[-1].checked == report.check.worst_error
    assert report.check.points == 20
    assert all(0.3 < step.estimate / step.error < 3 for step in report.history[3:] if step.error)
    assert "the tolerance was reached" in repr(rom)


@pytest.mark.parametrize("ranks_per_factor", [1, WORLD.size], ids=["apart", "together"])
def test_any_ranks_choose_the_same_points(problem, ranks_per_factor):
    options = {"tol": 1e-2, "training": 200, "seed": 4}
    alone = fx.reduce(PLATE.problem(comm=MPI.COMM_SELF), **options).report
    shared = fx.reduce(problem, ranks_per_factor=ranks_per_factor, **options).report
    assert np.array_equal(alone.snapshots["nu"], shared.snapshots["nu"])
    assert np.array_equal(alone.factors["nu"], shared.factors["nu"])


def test_zero_tolerance_runs_to_max_size(problem):
    rom = fx.reduce(problem, tol=0, max_size=7, training=100)
    assert (rom.size, rom.report.reason) == (7, "max_size")


def test_a_missed_tolerance_warns(problem):
    with pytest.warns(fx.AccuracyWarning, match="1e-06 was not reached.*Raise max_size"):
        assert not fx.reduce(problem, tol=1e-6, max_size=5, training=100).report.converged


def test_too_few_training_points_are_found_out(problem):
    rom = fx.reduce(problem, tol=1e-3, training=3)
    assert np.mean(fx.validate(rom, problem, 60).relative_error <= 1e-3) >= 0.95


def test_the_user_s_own_points_are_the_law(problem):
    line = {"nu": np.geomspace(0.02, 1, 80), "angle": 0.3, "heat": 0.0}
    rom = fx.reduce(problem, tol=1e-4, training=line)
    assert set(rom.report.snapshots["angle"]) == set(rom.report.factors["angle"]) == {0.3}
    assert fx.validate(rom, problem, line).relative_error.max() < 1.5e-4


def test_an_estimate_that_memory_cannot_mend_says_so():
    # Ten unknowns that each follow their own parameter: no multiple of one inverse suits them all.
    ranges = [fx.Parameter(name, 1e-4, 1, "log") for name in ("nu", *"abcdefghi")]
    terms = [(each_.name, np.diag(row)) for each_, row in zip(ranges, np.eye(10), strict=True)]
    problem = fx.from_matrices(terms, np.ones(10), ranges)
    with pytest.warns(fx.AccuracyWarning) as caught:
        rom = fx.reduce(problem, tol=0, max_size=2, training=200, memory=10)
    assert len(rom.report.factors["nu"]) == 1
    assert any("estimate is unreliable" in str(warning.message) for warning in caught)
    with pytest.warns(fx.AccuracyWarning, match="estimate is unreliable"):
        rom.solve(problem.parameters.sample(1))


@pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
def test_a_poor_preconditioner_in_place_of_factors_is_made_up_for_by_the_checks(problem):
    options = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    rom = fx.reduce(problem, tol=1e-2, training=200, petsc_options=options)
    assert np.mean(fx.validate(rom, problem, 40).relative_error <= 1e-2) >= 0.9


def test_a_model_is_cut_or_extended(problem, rom):
    smaller = rom.truncate(8)
    result = fx.validate(smaller, problem, 20)
    assert (smaller.size, smaller.report.reason) == (8, "truncated")
    assert result.relative_error.max() > 2e-3
    assert 0.5 < result.effectivity.min() <= result.effectivity.max() < 2
    larger = fx.reduce(problem, tol=1e-4, training=400, start=rom)
    assert np.array_equal(larger.report.snapshots["nu"][: rom.size], rom.report.snapshots["nu"])
    assert fx.validate(larger, problem, 20).relative_error.max() < 1.5e-4
    with pytest.raises(fx.Error, match="start=rom"):
        rom.truncate(rom.size + 1)
