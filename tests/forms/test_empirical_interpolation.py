"""Coefficients that are not affine."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, dS, ds, dx, grad, inner

import fxprecond as fx
from fxprecond.algebra.blocks import IS_COMPLEX
from support.cases import (
    Case,
    arguments,
    constant,
    distance,
    everywhere,
    integral,
    on_side,
    zero_where,
)

WORLD = MPI.COMM_WORLD


def diffusion(cells, kappa, low, high, comm=WORLD):
    domain = mesh.create_unit_interval(comm, cells)
    V, u, v = arguments(domain)
    k = constant(domain)
    a = kappa(k, ufl.SpatialCoordinate(domain)[0]) * inner(grad(u), grad(v)) * dx(degree=1)
    bcs = [zero_where(V, on_side(0, 1))]
    return Case(a, inner(1, v) * dx, bcs, {k: fx.Parameter("k", low, high)})


def exponential(k, x):
    return ufl.exp(k * x)


def moving_jump(k, x):
    return ufl.conditional(ufl.lt(x, k), 1, 10)


def test_a_tighter_tolerance_takes_more_terms_and_is_met():
    case, sizes = diffusion(100, exponential, -3, 3), []
    for tol in (1e-3, 1e-10):
        problem = case.problem(interpolation_tol=tol)
        sizes.append(len(problem.operator.terms))
        assert case.worst_distance(problem, 10) < tol
        assert 0 < problem.interpolation_error < tol
        assert "exp(" in problem.notes[0] and f"with {sizes[-1]} term" in repr(problem)
    assert sizes[0] < sizes[1] < 20


def test_the_tolerance_holds_for_the_solution_when_the_coefficient_spans_decades():
    case = diffusion(100, exponential, 0, 12)
    assert case.worst_distance(case.problem(interpolation_tol=1e-5), 20) < 1e-5


def test_an_error_that_more_terms_cannot_lower_is_reported():
    with pytest.warns(fx.AccuracyWarning, match="more than interpolation_tol=1e-12"):
        problem = diffusion(100, exponential, 0, 20).problem(interpolation_tol=1e-12)
    assert problem.interpolation_error > 1e-12


@pytest.mark.parallel
def test_a_saved_model_answers_alone_and_reconstructs_on_other_ranks(shared_path):
    shared = diffusion(100, exponential, -3, 3).problem()
    fx.reduce(shared, tol=1e-5, training=50).save(shared_path / "model.npz")
    assert fx.load(shared_path / "model.npz").solve({"k": 2.5}).relative_error < 1e-4
    alone = diffusion(100, exponential, -3, 3, MPI.COMM_SELF)
    rom = fx.load(shared_path / "model.npz", problem=alone.problem())
    assert distance(rom.reconstruct({"k": 2.5}), alone.direct({"k": 2.5}), MPI.COMM_SELF) < 1e-4


def test_a_solve_outside_the_ranges_is_flagged():
    problem = diffusion(100, exponential, -3, 3).problem()
    with pytest.warns(fx.AccuracyWarning, match="k=9 is outside the ranges"):
        problem.solve({"k": 9})


@pytest.mark.parallel
def test_a_moving_jump_is_refused_by_name():
    with pytest.raises(fx.Error, match=r"'where\(\(x\[0\] < k\), 1, 10\)' is not affine.*jump"):
        diffusion(1000, moving_jump, 0.1, 0.9).problem()


def test_a_moving_jump_is_exact_on_a_mesh_that_gives_it_few_places():
    case = diffusion(20, moving_jump, 0.1, 0.9)
    assert case.worst_distance(case.problem(), 20) < 1e-12


def test_a_coefficient_that_is_undefined_in_the_ranges_is_named():
    with pytest.raises(fx.Error, match=r"'log\(.*k.*\)' is NaN or infinite .* at k=-0\.\d+"):
        diffusion(20, lambda k, x: ufl.ln(k + x), -0.5, 3).problem()


def test_supg_with_coth_on_a_graded_mesh():
    domain = mesh.create_unit_square(WORLD, 6, 6)
    domain.geometry.x[:] **= 1.5
    V, u, v = arguments(domain)
    nu, wind = constant(domain), fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    wind.interpolate(lambda x: (1 + x[1], x[0]))
    h, speed = ufl.CellDiameter(domain), ufl.sqrt(dot(wind, wind))
    peclet = speed * h / (2 * nu)
    test = v + h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet) * dot(wind, grad(v))
    a = (nu * inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), test)) * dx(degree=2)
    parameters = {nu: fx.Parameter("nu", 1e-3, 1, scale="log")}
    case = Case(a, inner(1, test) * dx(degree=2), [zero_where(V, everywhere)], parameters)
    problem = case.problem()
    assert len(problem.operator.terms) < 25
    assert case.worst_distance(problem, 5) < 1e-6


@pytest.mark.any_scalar
@pytest.mark.parallel
def test_factors_on_facets_in_boundary_values_and_in_outputs():
    domain = mesh.create_unit_square(WORLD, 5, 5)
    V, u, v = arguments(domain)
    k, x, g = constant(domain), ufl.SpatialCoordinate(domain), fem.Function(V)
    rough = fem.Function(fem.functionspace(domain, ("DG", 1)))
    rough.interpolate(lambda x: x[0] + np.repeat(x[1].reshape(-1, 3).mean(axis=1), 3))
    wave = ufl.exp((1j if IS_COMPLEX else 1) * k * x[1])
    a = inner(grad(u), grad(v)) * dx + inner(u, wave * v) * ds(degree=2)
    a += inner(ufl.jump(grad(u)), ufl.jump(grad(v))) / ufl.avg(k + rough**2) * dS(degree=2)
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, on_side(0, 0)))]
    options = {"boundary_values": {g: ufl.sin(k * x[1] + 1 / (1 - 5 * x[0]))}}
    options["outputs"] = {"y": ufl.cos(k * x[0]) * v * dx(degree=2)}
    case = Case(a, ufl.ZeroBaseForm((v,)), bcs, {k: fx.Parameter("k", 1, 3)}, options)
    problem = case.problem(interpolation_tol=1e-8)
    case.options = {}
    g.interpolate(lambda x: np.sin(2 * x[1] + 1))
    solution, expected = problem.solve({"k": 2}), case.direct({"k": 2})
    assert distance(solution, expected) < 1e-8
    output = integral(ufl.cos(k * x[0]) * expected * dx(degree=2))
    assert problem.evaluate(solution, {"k": 2})["y"] == pytest.approx(output, rel=1e-7)


def test_the_entries_of_a_geometric_map_share_their_terms():
    domain = mesh.create_unit_square(WORLD, 6, 6)
    _, u, v = arguments(domain)
    shape, kappa, x = constant(domain, [0, 0]), constant(domain), ufl.SpatialCoordinate(domain)
    F = grad(x + ufl.as_vector([shape[0] * ufl.sin(3 * x[1]) * x[0], shape[1] * x[0] * x[1]]))
    pulled = [ufl.inv(F).T * grad(w) for w in (u, v)]
    a = (kappa * inner(*pulled) + inner(u, v)) * ufl.det(F) * dx(degree=2)
    parameters = {
        shape: [fx.Parameter(name, -0.2, 0.2) for name in ("bulge", "taper")],
        kappa: fx.Parameter("kappa", 1e-3, 1e3, scale="log"),
    }
    case = Case(a, inner(x[0], v) * dx, [], parameters)
    problem = case.problem()
    assert len(problem.operator.terms) < 120  # one at a time, they take about 400
    assert case.worst_distance(problem, 5) < 1e-6


def test_factors_at_vertices():
    domain = mesh.create_unit_interval(WORLD, 4)
    _, u, v = arguments(domain)
    k, x = constant(domain), ufl.SpatialCoordinate(domain)[0]
    a = inner(grad(u), grad(v)) * dx + ufl.exp(k * x) * inner(u, v) * ds
    case = Case(a, inner(ufl.sin(k * x), v) * ufl.dP, [], {k: fx.Parameter("k", 1, 9)})
    assert case.worst_distance(case.problem()) < 1e-12
