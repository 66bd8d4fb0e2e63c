"""Kinds of space, measure and mesh, against LinearProblem; and the default norm of each."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump

import fxprecond as fx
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
MU = fx.Parameter("mu", 0.5, 2)


def element(family, degree, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def check(case, squared_norm):
    """The solution is LinearProblem's, and its default norm is the one given."""
    problem, point = case.problem(), {"mu": 1.7}
    solution = problem.solve(point)
    assert distance(solution, case.direct(point)) < 1e-10
    norm = problem.norms(problem.space.restrict(solution)[:, None], problem.value_of(point))[0]
    assert norm**2 == pytest.approx(integral(squared_norm(solution)), rel=1e-10)
    return problem


def h1(w):
    return inner(w, w) + inner(grad(w), grad(w))


@pytest.mark.parallel
def test_h_curl_in_3d():
    domain = mesh.create_unit_cube(WORLD, 2, 2, 2)
    V, u, v = arguments(domain, ("N1curl", 1))
    mu, g = constant(domain), fem.Function(V)
    g.interpolate(lambda x: (x[1], x[2], x[0]))
    side = mesh.locate_entities_boundary(domain, 2, on_side(0, 0))
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, side))
    a = (inner(curl(u), curl(v)) / mu + inner(u, v)) * dx
    case = Case(a, inner(g, v) * dx, [bc], {mu: MU})
    check(case, lambda w: (inner(w, w) + inner(curl(w), curl(w))) * dx)


def test_h_div_mixed_with_dg():
    domain = mesh.create_unit_square(WORLD, 4, 4)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element("RT", 2), element("DG", 1)]))
    (s, u), (t, v), mu = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain)
    a = (inner(s / mu, t) + inner(u, div(t)) + inner(div(s), v)) * dx
    case = Case(a, inner(mu, dot(t, ufl.FacetNormal(domain))) * ds - inner(1, v) * dx, [], {mu: MU})
    check(case, lambda w: (inner(w, w) + div(ufl.split(w)[0]) ** 2) * dx)


def test_interior_penalty_on_distorted_quadrilaterals():
    domain = mesh.create_unit_square(WORLD, 3, 3, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1] ** 2
    _, u, v = arguments(domain, ("DG", 1))
    mu, n, h = constant(domain), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    a = inner(mu * grad(u), grad(v)) * dx + inner(u, v) * ds
    a -= (inner(avg(mu * grad(u)), jump(v, n)) + inner(jump(u, n), avg(mu * grad(v)))) * dS
    a += avg(10 * mu / h) * inner(jump(u), jump(v)) * dS
    check(Case(a, inner(1, v) * dx, [], {mu: MU}), lambda w: inner(w, w) * dx)


@pytest.mark.parallel
def test_high_order_in_1d_with_ranks_that_own_nothing():
    domain = mesh.create_unit_interval(WORLD, 1)
    V, u, v = arguments(domain, ("Lagrange", 4))
    mu = constant(domain)
    a = inner(grad(u), grad(v)) * dx + mu * inner(u, v) * ds
    case = Case(a, inner(1, v) * dx, [zero_where(V, on_side(0, 0))], {mu: MU})
    check(case, lambda w: h1(w) * dx)


def test_symmetric_tensors():
    domain = mesh.create_unit_square(WORLD, 2, 2)
    _, u, v = arguments(domain, element("Lagrange", 1, shape=(2, 2), symmetry=True))
    mu, x = constant(domain), ufl.SpatialCoordinate(domain)
    a = inner(mu * u + ufl.tr(u) * ufl.Identity(2), v) * dx
    check(Case(a, inner(ufl.outer(x, x), v) * dx, [], {mu: MU}), lambda w: h1(w) * dx)


@pytest.mark.parallel
def test_blocked_stokes_with_a_multiplier_for_the_mean_pressure():
    domain = mesh.create_unit_square(WORLD, 4, 4)
    V, u, v = arguments(domain, ("Lagrange", 2, (2,)))
    Q, p, q = arguments(domain, ("Lagrange", 1))
    R, c, d = arguments(domain, basix.ufl.real_element("triangle"))
    mu, lid = constant(domain), constant(domain, [1, 0])
    a = [
        [mu * inner(grad(u), grad(v)) * dx, inner(p, div(v)) * dx, None],
        [inner(div(u), q) * dx, None, inner(c, q) * dx],
        [None, inner(p, d) * dx, None],
    ]
    L = [inner(lid, v) * dx, ufl.ZeroBaseForm((q,)), ufl.ZeroBaseForm((d,))]
    top = fem.dirichletbc(lid, fem.locate_dofs_geometrical(V, on_side(1, 1)), V)
    case = Case(a, L, [zero_where(V, everywhere), top], {mu: MU, lid: [MU, 0]})
    case.options["outputs"] = {"pressure": q * dx}
    problem = check(case, lambda w: (h1(w[0]) + w[1] ** 2 + w[2] ** 2) * dx)
    assert problem.space.function_space == [V, Q, R]
    assert abs(problem.evaluate(problem.solve({"mu": 1}), {"mu": 1})["pressure"]) < 1e-12


@pytest.mark.parallel
def test_a_mixed_function_space_with_a_multiplier_on_a_submesh():
    domain = mesh.create_unit_square(WORLD, 4, 4)
    facets = np.sort(mesh.locate_entities_boundary(domain, 1, on_side(0, 0)))
    edge, entity_map, _, _ = mesh.create_submesh(domain, 1, facets)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("Lagrange", 1)) for m in (domain, edge)))
    (u, c), (v, d), mu = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain)
    on_edge = ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    a = mu * inner(grad(u), grad(v)) * dx(domain) + (inner(c, v) + inner(u, d)) * on_edge
    L = inner(1, v) * dx(domain) + inner(mu, d) * on_edge
    options = {"entity_maps": [entity_map], "outputs": {"flux": c * on_edge}}
    problem = Case(a, L, [], {mu: MU}, options).problem()
    blocked = Case(ufl.extract_blocks(a), ufl.extract_blocks(L), [], {mu: MU}, options)
    assert blocked.worst_distance(problem, 1) < 1e-10
    assert problem.evaluate(problem.solve({"mu": 2}), {"mu": 2})["flux"] == pytest.approx(1)


@pytest.mark.parallel
def test_a_mesh_and_its_tags_from_xdmf(shared_path):
    original = mesh.create_unit_square(WORLD, 4, 4)
    original.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(original.topology)
    sides = 1 + (mesh.compute_midpoints(original, 1, facets)[:, 0] > 0.5).astype(np.int32)
    with io.XDMFFile(WORLD, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(original)
        file.write_meshtags(mesh.meshtags(original, 1, facets, sides), original.geometry)
    with io.XDMFFile(WORLD, shared_path / "mesh.xdmf", "r") as file:
        domain = file.read_mesh()
        domain.topology.create_connectivity(1, 2)
        side = ds(subdomain_data=file.read_meshtags(domain, "mesh_tags"))
    _, u, v = arguments(domain)
    mu = constant(domain)
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * side + inner(u, v) * side(2)
    a += mu * inner(u, v) * side((1, 2)) + inner(u / mu, v) * side(1)
    case = Case(a, inner(1, v) * dx, [], {mu: MU})
    assert case.worst_distance(case.problem(), 1) < 1e-12


def test_a_given_product_is_taken_at_the_constants_present_values():
    domain = mesh.create_unit_square(WORLD, 3, 3)
    _, u, v = arguments(domain)
    mu = constant(domain, 9)
    a = mu * inner(u, v) * dx
    problem = Case(a, inner(1, v) * dx, [], {mu: MU}).problem(product=a)
    assert problem.norms(np.ones((problem.size, 1))) == pytest.approx([3])
