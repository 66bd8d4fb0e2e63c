"""Reduced and full eigenvalues of each kind of pencil, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import fxprecond as fx
from support import pencils
from support.pencils import QUICK, Pencil, diagonal, each_of, springs, with_corners


def assert_true_to(pencil, problem, rom, tol):
    points = with_corners(problem.parameters, 12)
    truth, answer = pencil.truth(points), rom.solve(points)
    assert rom.report.converged
    assert answer.eigenvalues == pytest.approx(truth, rel=3 * tol)
    errors = abs(answer.eigenvalues - truth)
    seen = errors > tol / 100 * abs(truth)
    effectivities = answer.eigenvalue_errors[seen] / errors[seen]
    assert np.sum((effectivities < 0.7) | (effectivities > 1.5)) <= 0.05 * len(effectivities)
    assert problem.solve(each_of(points)[-1])[0] == pytest.approx(truth[-1], rel=1e-9)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_eigenvalues_and_their_estimates(rod):
    assert_true_to(rod.pencil, rod.problem, rod.rom, 1e-5)


def buckling():
    """Half of the chain is compressed, and the other half is stretched."""
    x, pencil = np.linspace(0, 1, 59), pencils.rod()
    loads = [("1", diagonal(np.where(x < 0.5, 1, -2))), ("w", diagonal(x - 0.7) / 5)]
    return replace(pencil, m=loads)


def sinking():
    """Its eigenvalues pass the first shift, and zero."""
    pencil = pencils.rod()
    return replace(pencil, a=[*pencil.a, ("-40*w**3", pencil.m[0][1])])


def twins():
    """Every eigenvalue is there three times."""
    pencil = pencils.rod(20, count=4)
    a, m = (
        [(text, scipy.sparse.block_diag([term] * 3, "csr")) for text, term in side]
        for side in (pencil.a, pencil.m)
    )
    return replace(pencil, a=a, m=m)


def few_masses():
    pencil = pencils.rod()
    masses = diagonal(np.isin(np.arange(59), [10, 25, 40, 50]))
    return replace(pencil, m=[("1 + w", masses)])


def over_the_second():
    pencil = pencils.rod(above=6.0, count=2)
    low = diagonal([1, 2])
    a = [(c, scipy.sparse.block_diag([t, low * (c == "1")], "csr")) for c, t in pencil.a]
    m = [(c, scipy.sparse.block_diag([t / 20, diagonal([1, 1])], "csr")) for c, t in pencil.m]
    return replace(pencil, a=a, m=m)


def tiny():
    return pencils.rod(4, count=3)


def free():
    return pencils.rod(held=False, above=0)


@pytest.mark.parametrize(
    "make", [buckling, sinking, twins, few_masses, over_the_second, tiny, free]
)
def test_other_pencils(make):
    pencil = make()
    problem = pencil.problem()
    rom = fx.reduce(problem, 1e-4, training=with_corners(problem.parameters, 80, 2), checks=3)
    assert_true_to(pencil, problem, rom, 1e-4)


def test_a_mode_that_lives_apart_and_is_low_only_at_one_corner_is_found():
    pencil = pencils.with_a_hidden_mode()
    problem, corner = pencil.problem(), {"k": 5.0, "g": 0.0, "w": 0.0, "s": 0.0}
    inside = problem.parameters.sample(60)
    blind = fx.reduce(problem, 1e-4, training=inside, checks=0).solve(corner)
    assert blind.eigenvalues[0] > 10 and blind.relative_error < 1e-3
    rom = fx.reduce(problem, 1e-4, **QUICK)
    assert rom.solve(corner).eigenvalues[0] == pytest.approx(2)
    assert_true_to(pencil, problem, rom, 1e-4)


def test_a_check_finds_a_mode_that_is_low_only_inside_the_ranges():
    pencil = pencils.with_a_hidden_mode()
    pencil.a[-1] = ("2 + 1e6*(1 - (2.4 < w)*(w < 3.9))", pencil.a[-1][1])
    problem = pencil.problem()
    rom = fx.reduce(problem, 1e-2, training=60)
    assert rom.solve({"k": 1.0, "g": 1.0, "w": 3.0, "s": 0.5}).eigenvalues[0] == pytest.approx(2)


@pytest.mark.any_scalar
def test_a_hermitian_pencil_whose_terms_are_not():
    """The bands of a ring with Bloch's phase."""
    ring = springs(1 + np.linspace(0, 1, 30) ** 2, held=False)
    ring = ring + diagonal(30 * np.isin(np.arange(31), [0, 30]))
    link = scipy.sparse.csr_array(([-30.0], ([0], [30])), (31, 31))
    pencil = Pencil(
        [("1", ring), ("exp(1j*q)", link), ("exp(-1j*q)", link.T.tocsr())],
        [("1", diagonal(np.ones(31))), ("w", diagonal(np.arange(31) < 9))],
        [fx.Parameter("q", 0.2, 3), fx.Parameter("w", 0, 3)],
        {"count": 3, "outputs": {"y": np.eye(31)[3]}},
    )
    problem = pencil.problem()
    rom = fx.reduce(problem, 1e-5, **QUICK)
    assert_true_to(pencil, problem, rom, 1e-5)
    ends = rom.solve({"q": [1 - 1e-5, 1 + 1e-5], "w": 1.0}).outputs
    for name, slopes in rom.gradient({"q": 1.0, "w": 1.0}).items():
        assert slopes["q"] == pytest.approx(np.diff(ends[name])[0] / 2e-5, rel=1e-4)


@pytest.mark.parallel
def test_held_factors_precondition_the_solves():
    pencil = pencils.with_a_hidden_mode()
    problem = pencil.problem()
    points, options = with_corners(problem.parameters, 60, 2), {"pc_type": "lu"}
    rom = fx.reduce(problem, 1e-4, training=points, checks=3, petsc_options=options)
    assert "held factors preconditioned" in repr(rom)
    assert_true_to(pencil, problem, rom, 1e-4)


@pytest.mark.parametrize("size", [1.0, 1e36])
def test_dirichlet_rows_in_both_matrices_add_no_eigenvalue(size):
    pencil, point = pencils.rod(), {"k": [1.0], "g": [1.0], "w": [1.0]}
    a, m = (
        [(c, scipy.sparse.block_diag([t, size * (c == "1") * np.eye(2)], "csr")) for c, t in side]
        for side in (pencil.a, pencil.m)
    )
    values, modes = replace(pencil, a=a, m=m).problem().solve(point)
    assert values == pytest.approx(pencil.truth(point)[0])
    assert abs(modes[0].array[-2:]).max() < 1e-8
