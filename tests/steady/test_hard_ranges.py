"""Offsets, corners, singular ends and penalties, against SciPy's solver and closed forms."""

import copy
import os
import signal
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import fxprecond as fx
from fxprecond.greedy.loop import Greedy
from support.cases import Case, arguments, constant
from support.finite_differences import Plate, each, whole

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")
CELLS = 60
SLOPE = sp.eye_array(CELLS - 1, CELLS, k=1) - sp.eye_array(CELLS - 1, CELLS)
CONDUCTION = CELLS * SLOPE.T @ SLOPE
UPWIND = sp.vstack([np.zeros((1, CELLS)), SLOPE])
FIRST, LAST = np.eye(CELLS)[[0, -1]]
HEAT = np.linspace(0, 1, CELLS) / CELLS
ROD = [fx.Parameter("k", 0.02, 1, "log"), fx.Parameter("w", 0, 1), fx.Parameter("h", 1, 9)]


def cooled_rod(offset):
    """A rod with Robin ends, whose solution is ``offset`` plus that for no offset."""
    terms = [("k", CONDUCTION), ("w", UPWIND), ("h", sp.diags_array(FIRST + LAST))]
    loads = [("1", HEAT), *((text, matrix @ offset) for text, matrix in terms)]
    return fx.from_matrices(terms, loads, ROD)


def room(level):
    """Heat in a draught, between walls at this temperature."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (10, 10)], (16, 16))
    V, u, v = arguments(domain)
    k, wind, wall = constant(domain), constant(domain), constant(domain, level)
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + wind * u.dx(0) * v) * ufl.dx
    dofs = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 5).max(axis=0) > 4.99)
    ranges = {k: fx.Parameter("k", 0.2, 2, "log"), wind: fx.Parameter("w", 0, 2)}
    return Case(a, 0.2 * v * ufl.dx, [fem.dirichletbc(wall, dofs, V)], ranges).problem()


@pytest.mark.parametrize("level", [293, 101_325])
def test_an_offset_in_boundary_values_changes_little(level):
    problems = room(0), room(level)
    roms = [fx.reduce(problem, training=300) for problem in problems]
    before, after = (fx.validate(*pair, 30) for pair in zip(roms, problems, strict=True))
    assert abs(roms[1].size - roms[0].size) <= 2
    assert after.error.max() < 3 * before.error.max()
    assert after.relative_estimate == pytest.approx(after.estimate / (10 * level), rel=0.1)


@pytest.mark.parallel
def test_the_tolerance_holds_for_what_is_left_without_the_offset():
    plain, raised = cooled_rod(np.zeros(CELLS)), cooled_rod(np.full(CELLS, 101_325.0))
    result = fx.validate(fx.reduce(raised, training=300), raised, 20)
    variations = [CELLS**0.5 * whole(plain.solve(point)).std() for point in each(result.points)]
    assert (result.error < 1e-4 * np.array(variations)).all()


@pytest.mark.parametrize("size", [4, 5])
def test_a_constant_changes_no_verdict(size):
    verdicts = []
    for level in (0, 293, -1e5):
        problem = cooled_rod(np.full(CELLS, level))
        with pytest.warns(fx.AccuracyWarning, match="was not reached"):
            rom = fx.reduce(problem, 1e-5, max_size=size + bool(level), training=100, checks=10)
        found = fx.validate(rom, problem, 20)
        variations = [CELLS**0.5 * whole(problem.solve(p)).std() for p in each(found.points)]
        assert found.scaled_error == pytest.approx(found.error / variations, rel=0.25)
        verdicts.append((found.coverage() < 0.5, rom.report.check.worst_error > 1e-5))
    assert verdicts == [(True, True)] * 3


def test_a_solution_that_is_all_offset_raises_no_doubt():
    mass = sp.diags_array(1 + HEAT)
    problem = fx.from_matrices([("k", mass)], 1 + HEAT, ROD[:1], product=mass)
    rom = fx.reduce(problem, training=20)
    assert rom.report.projection == "galerkin" and rom.report.check.worst_error < 1e-14
    assert fx.validate(rom, problem, 20, tol=1e-12).coverage() > 0.8


def test_a_query_far_over_the_tolerance_warns_whatever_the_offset():
    line = {"k": np.geomspace(0.9, 1, 30), "w": 0.1, "h": 2.0}
    rom = fx.reduce(cooled_rod(np.full(CELLS, 1e5)), 1e-4, training=line)
    rom.solve(line)
    with pytest.warns(fx.AccuracyWarning, match="over 10 times the tolerance"):
        assert rom.solve({"k": 0.02, "w": 1, "h": 9}).relative_error < 1e-3


@pytest.mark.parametrize(("contrast", "lost"), [(1e2, []), (1e6, ["near"]), (1e8, ["near"])])
def test_an_output_that_round_off_swamps_is_doubted(contrast, lost):
    slope, is_near = sp.eye_array(CELLS) - sp.eye_array(CELLS, k=-1), np.arange(CELLS) < CELLS // 2
    near, far = (slope.T @ sp.diags_array(1.0 * part) @ slope for part in (is_near, ~is_near))
    ranges = [fx.Parameter("a", 1, contrast, "log"), fx.Parameter("b", 1 / contrast, 1, "log")]
    outputs = {"near": FIRST, "far": LAST}
    problem = fx.from_matrices([("a", near), ("b", far)], HEAT, ranges, outputs=outputs)
    with warnings.catch_warnings(action="ignore", category=fx.AccuracyWarning):
        doubts = " ".join(fx.reduce(problem, 1e-8, training=200).report.doubts)
    assert [name for name in outputs if repr(name) in doubts] == lost


def test_an_offset_that_is_not_constant_is_found_too():
    plain, sloped = cooled_rod(np.zeros(CELLS)), cooled_rod(np.linspace(1e4, 1e5, CELLS))
    sizes = [np.linalg.norm(whole(plain.solve(p))) for p in each(plain.parameters.sample(20))]
    errors = fx.validate(fx.reduce(sloped, training=300), sloped, 50).error
    assert errors.max() < 5e-4 * max(sizes)


def test_the_low_end_of_a_linear_range_is_trained():
    terms = [("k", CONDUCTION + sp.diags_array(CELLS * (FIRST + LAST))), ("1", UPWIND)]
    problem = fx.from_matrices(terms, HEAT, [fx.Parameter("k", 0.001, 100)])
    rom = fx.reduce(problem, training=200)
    result = fx.validate(rom, problem, {"k": np.geomspace(0.001, 100, 30)})
    assert result.relative_error.max() < 3e-4


@pytest.mark.parallel
@pytest.mark.parametrize("projection", ["galerkin", "preconditioned"])
def test_a_singular_end_fails_and_its_neighbours_know_their_round_off(projection):
    terms = [("k", CONDUCTION / 3), ("h", sp.diags_array(FIRST + LAST))]
    ranges = [fx.Parameter("k", 1, 2), fx.Parameter("h", 0, 1)]
    problem = fx.from_matrices(terms, HEAT, ranges, outputs={"ends": FIRST + LAST})
    rom = fx.reduce(problem, training=100, projection=projection)
    h = np.array([1e-2, 1e-6, 1e-9, 0])
    with pytest.warns(fx.AccuracyWarning, match="singular at some points"):
        answer = rom.solve({"k": 1.3, "h": h})
    assert rom.report.converged
    assert answer.failed.tolist() == [False, False, False, True]
    balance = HEAT.sum() / h[:3]
    assert (abs(answer.outputs["ends"][:3] - balance) <= answer.output_errors["ends"][:3]).all()
    assert (answer.output_errors["ends"][:3] < 1e-3 * balance).all()


def test_a_load_that_cancels_at_a_corner():
    terms = [("1", CONDUCTION + sp.eye_array(CELLS)), ("k", sp.diags_array(HEAT))]
    loads = [("k", HEAT / 3 * 3), ("-1", HEAT * (1 + 2e-16))]
    problem = fx.from_matrices(terms, loads, [fx.Parameter("k", 1, 400)], outputs={"y": HEAT})
    rom = fx.reduce(problem, 1e-8, training=100)
    assert fx.validate(rom, problem, 10).relative_error.max() < 1e-8
    assert rom.solve({"k": 1}).outputs["y"] == rom.solve({"k": 1}).relative_error == 0


@pytest.mark.parallel
def test_a_few_rows_that_make_up_the_norm_are_named():
    terms = [("1", CONDUCTION + sp.diags_array(FIRST)), ("h", sp.eye_array(CELLS))]
    ranges, product = [fx.Parameter("h", 1e-2, 10, "log")], sp.diags_array(1 + 1e30 * FIRST)
    with pytest.warns(fx.AccuracyWarning) as caught:
        rom = fx.reduce(fx.from_matrices(terms, HEAT, ranges, product=product), training=100)
    assert not rom.report.converged
    assert any("1 row(s) with huge diagonal" in str(each.message) for each in caught)


def test_a_query_far_over_the_tolerance_warns():
    problem = Plate(side=8).problem()
    line = {"nu": np.geomspace(0.5, 1, 30), "angle": 0.3, "heat": 0.0}
    rom = fx.reduce(problem, 1e-5, training=line)
    rom.solve(line)
    with pytest.warns(fx.AccuracyWarning, match="over 10 times the tolerance"):
        rom.solve({"nu": 0.02, "angle": 1.4, "heat": 1})


def test_a_signal_during_the_last_check_is_heard(monkeypatch):
    check = Greedy._check

    def signalled(search, reason):
        os.kill(os.getpid(), signal.SIGTERM)
        return check(search, reason)

    monkeypatch.setattr(Greedy, "_check", signalled)
    with pytest.warns(fx.AccuracyWarning, match="interrupted"):
        assert fx.reduce(Plate(side=6).problem(), 1e-2, training=50).report.reason == "interrupted"


def test_a_deep_copy_keeps_the_basis():
    rom = fx.reduce(Plate(side=6).problem(), 1e-2, training=50)
    point = rom.parameters.sample(1)
    assert np.array_equal(
        whole(copy.deepcopy(rom).reconstruct(point)), whole(rom.reconstruct(point))
    )
