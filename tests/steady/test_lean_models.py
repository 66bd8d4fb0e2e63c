"""What ``reduce`` chooses, what it says of that, and tolerances on outputs."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.greedy.reporting import warnings_of
from fxprecond.model.contents import with_contents
from fxprecond.model.report import Cost
from fxprecond.problems import opus
from fxprecond.steady.model.nested import solve_nested
from support.finite_differences import Plate, each
from support.gallery import GALLERY

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")
PLATE = Plate(side=12)


@pytest.fixture(scope="module")
def blocks():
    """Sixteen conductivities on a grid, and their model."""
    slope = sp.eye_array(25, 24) - sp.eye_array(25, 24, k=-1)
    edges = sp.vstack([sp.kron(slope, sp.eye_array(24)), sp.kron(sp.eye_array(24), slope)])
    x, y = np.divmod(abs(edges).argmax(axis=1), 24)
    tags = x // 6 * 4 + y // 6
    terms = [(f"k{i}", edges.T @ sp.diags_array(1.0 * (tags == i)) @ edges) for i in range(16)]
    ranges = [fx.Parameter(name, 0.1, 1) for name, _ in terms]
    options = {"product": edges.T @ edges, "outputs": {"y": np.arange(576.0)}}
    problem = fx.from_matrices(terms, np.ones(576), ranges, **options)
    return problem, fx.reduce(problem, 1e-3, training=400)


def test_many_parameters_take_galerkin_and_few_factors(blocks):
    problem, rom = blocks
    result = fx.validate(rom, problem, 100)
    assert rom.report.projection == "galerkin"
    assert rom.size > 72  # so it is solved by Cholesky's method
    assert len(rom.report.factors["k0"]) <= 2
    assert np.mean(result.relative_error <= 1e-3) >= 0.99
    assert 0.7 < result.effectivity.min() <= result.effectivity.max() < 1.4
    ratios = result.output_estimates["y"] / result.output_errors["y"]
    assert np.mean(ratios >= 1) >= 0.95
    assert np.median(ratios) < 5


def test_advection_and_saddle_points_keep_the_preconditioned_projection():
    for problem, why in [(opus.build(3), "Galerkin's 1."), (GALLERY["oseen"](), "saddle point")]:
        report = fx.reduce(problem, 1e-2, training=300, checks=0).report
        assert report.projection == "preconditioned"
        assert why in repr(report)


@pytest.mark.parametrize("shift", [0, 200], ids=["definite", "indefinite"])
@pytest.mark.parametrize("by_cholesky", [False, True])
def test_nested_solutions_match_two_dense_solves(by_cholesky, shift):
    rng = np.random.default_rng(0)
    roots, loads, rows = (
        rng.normal(size=(3, 9, 30)),
        rng.normal(size=(3, 2, 9)),
        rng.random((3, 2, 9)),
    )
    matrices = roots @ roots.mT
    matrices[1, 4, 4] -= shift
    nested = solve_nested(np.concatenate([matrices, loads], axis=1), 6, by_cholesky=by_cholesky)
    both = np.linalg.solve(matrices, loads.mT)
    leading = np.linalg.solve(
        matrices[:, :6, :6], np.dstack([loads[:, 0, :6], matrices[:, :6, 6:]])
    )
    assert np.dstack([nested.fine, nested.other]) == pytest.approx(both)
    assert nested.coarse == pytest.approx(leading[..., 0])
    assert nested.changes(rows) == pytest.approx(rows[..., 6:] - rows[..., :6] @ leading[..., 1:])


def test_a_tolerance_on_an_output_alone_needs_fewer_vectors():
    problem = PLATE.problem()
    field = fx.reduce(problem, training=200)
    points = problem.parameters.sample(60, seed=5)
    exact = np.array([PLATE.mean @ PLATE.solve(point) for point in each(points)])
    limit = 1e-3 * np.median(exact)
    rom = fx.reduce(problem, output_tol={"mean": limit}, training=200)
    assert rom.report.converged
    assert rom.report.tol == np.inf
    assert rom.size < 0.6 * field.size
    assert np.mean(abs(rom.solve(points).outputs["mean"] - exact) <= limit) >= 0.98
    both = fx.reduce(problem, 1e-4, output_tol={"mean": limit}, training=200)
    assert both.size >= field.size - 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_tol": {"meen": 1}}, "Did you mean 'mean'"),
        ({"output_tol": {"mean": 0}}, "must be a number"),
        ({"output_tol": 0.1}, "maps an output's name"),
        ({"projection": "galerkine"}, "Did you mean 'galerkin'"),
    ],
)
def test_bad_new_options(options, message):
    with pytest.raises(fx.Error, match=message):
        fx.reduce(PLATE.problem(), **options)


def test_the_report_says_whether_the_model_paid(blocks):
    _, rom = blocks
    assert min(rom.report.cost.build, rom.report.cost.full_solve, rom.report.cost.query) > 0

    def costing(query):
        report = replace(rom.report, cost=Cost(build=10, full_solve=0.5, query=query))
        return ReducedModel(with_contents(rom._own, report=report))

    assert "repaid after 21 queries" in repr(costing(1e-4))
    assert warnings_of(costing(1e-4)._own) == []
    assert "not much quicker" in str(*warnings_of(costing(0.25)._own))
    assert "never repaid" in repr(costing(1))
