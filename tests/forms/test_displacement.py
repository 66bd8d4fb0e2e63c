"""``displacement=`` against DOLFINx on a mesh whose nodes were really moved."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, curl, div, dS, ds, dx, grad, inner, jump

import fxprecond as fx
from support.cases import (
    JIT,
    arguments,
    constant,
    distance,
    everywhere,
    integral,
    on_side,
    random_points,
    zero_where,
)
from support.shapes import Moving

WORLD = MPI.COMM_WORLD
S, T = fx.Parameter("s", 0.6, 1.5), fx.Parameter("t", -0.3, 0.3)


def square(cells=4, kind="triangle", comm=WORLD):
    return mesh.create_unit_square(comm, cells, cells, mesh.CellType[kind])


def left_of(position, x, left, right):
    if isinstance(x, np.ndarray):
        return np.where(x < position, left, right)
    return ufl.conditional(ufl.real(x) < position, left, right)


def halves(x, s, t):
    """Its branches spell s − 1 in two ways, and they meet only as sums."""
    along = left_of(0.5, x[0], s * x[0] - x[0], (s - 1) * (1 - x[0]))
    return [along, left_of(0.5, x[0], t * x[0], t / 2), 0 * x[0]]


def bulge(x, s, t):
    return [(s - 1) * x[0] * x[1] / 2, t * x[0] ** 2, 0 * x[0]]


def wave(x, s, t):
    """Not a sum of parameters times fields."""
    return [(np if isinstance(x, np.ndarray) else ufl).sin(s * x[0]) / 5, t * x[1], 0 * x[0]]


def moving(domain, motion, a, L, bcs=(), **options):
    s, t, dim = constant(domain), constant(domain), domain.geometry.dim
    displacement = ufl.as_vector(motion(ufl.SpatialCoordinate(domain), s, t)[:dim])
    options = {"displacement": displacement, **options}
    return Moving(
        a, L, list(bcs), {s: S, t: T}, options, lambda x, s, t: (x + motion(x, s, t))[:dim]
    )


def robin(domain, motion):
    """With coordinates and normals in the load, and coordinates in the boundary values."""
    V, u, v = arguments(domain)
    x, n, wall = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), fem.Function(V)
    bc = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, on_side(1, 0)))
    a, L = (
        inner(grad(u), grad(v)) * dx + inner(u, v) * ds,
        inner(x[0], v) * dx + inner(n[0], v) * ds,
    )
    return moving(domain, motion, a, L, [bc], boundary_values={wall: 1 + x[0]})


def interior_penalty(domain, motion):
    _, u, v = arguments(domain, ("DG", 1))
    n = ufl.FacetNormal(domain)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    a += inner(30 * jump(u, n) - avg(grad(u)), jump(v, n)) * dS
    return moving(domain, motion, a, inner(ufl.SpatialCoordinate(domain)[0], v) * dx)


def supg(domain, motion):
    V, u, v = arguments(domain, ("Lagrange", 2))
    residual, h = u.dx(0) - div(grad(u)) / 10, ufl.CellDiameter(domain)
    a = (inner(grad(u), grad(v)) / 10 + inner(u.dx(0), v) + h / 8 * inner(residual, v.dx(0))) * dx
    return moving(domain, motion, a, inner(1, v) * dx, [zero_where(V, on_side(0, 0))])


def sizes(domain, motion):
    _, u, v = arguments(domain)
    L = inner(ufl.Circumradius(domain), v) * dx + inner(ufl.FacetArea(domain), v) * ds
    return moving(domain, motion, inner(u, v) * dx, L)


def second_derivative(domain, motion):
    _, u, v = arguments(domain)
    a = inner(u + u.dx(0).dx(1) / 100, v) * dx
    return moving(domain, motion, a, inner(ufl.SpatialCoordinate(domain)[1], v) * dx)


def darcy(domain, motion):
    parts = [basix.ufl.element(name, domain.basix_cell(), k) for name, k in (("RT", 1), ("DG", 0))]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (q, p), (w, v) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    a = (inner(q, w) + inner(p, div(w)) + inner(div(q), v)) * dx
    return moving(domain, motion, a, inner(1, v) * dx)


def maxwell(domain, motion):
    V, u, v = arguments(domain, ("N1curl", 1))
    wall, facets = fem.Function(V), mesh.locate_entities_boundary(domain, 2, on_side(1, 0))
    bc, x = (
        fem.dirichletbc(wall, fem.locate_dofs_topological(V, 2, facets)),
        ufl.SpatialCoordinate(domain),
    )
    a = (inner(curl(u), curl(v)) + inner(u, v)) * dx
    return moving(domain, motion, a, inner(x, v) * dx, [bc], boundary_values={wall: x})


@pytest.mark.parametrize(
    ("make", "terms"),
    [
        pytest.param(robin, 8, marks=pytest.mark.any_scalar),
        pytest.param(interior_penalty, 15, marks=pytest.mark.parallel),
        (darcy, 7),
        (maxwell, 6),
    ],
)
def test_a_piecewise_affine_motion_splits_exactly(make, terms):
    case = make(mesh.create_unit_cube(WORLD, 2, 2, 1) if make is maxwell else square(), halves)
    problem = case.problem()
    assert problem.interpolation_error == 0 and len(problem.operator.terms) <= terms
    assert "affine on 2 piece(s)" in repr(problem)
    outside = {"s": 1.9, "t": -2.0}
    assert distance(problem.solve(outside), case.direct(outside)) < 1e-11


@pytest.mark.parametrize(
    ("make", "motion", "kind"),
    [
        pytest.param(
            robin, bulge, "triangle", marks=[pytest.mark.parallel, pytest.mark.any_scalar]
        ),
        (second_derivative, bulge, "quadrilateral"),
        (darcy, wave, "triangle"),
        (supg, halves, "triangle"),
        (sizes, halves, "triangle"),
    ],
)
def test_other_motions_and_cell_sizes_are_interpolated(make, motion, kind):
    case = make(square(6 if kind == "triangle" else 2, kind), motion)
    assert case.worst_distance(case.problem(interpolation_tol=1e-5)) < 1e-5


def test_a_diameter_that_changes_edges_in_many_cells_is_warned_of():
    domain = square(8)
    domain.geometry.x[:, :2] += np.random.default_rng(0).uniform(-0.03, 0.03, (81, 2))
    with warnings.catch_warnings(action="error"), pytest.raises(fx.Error, match="Circumradius"):
        supg(domain, lambda x, s, t: [(s - 1) * x[0], 2 * t * x[0]]).problem()


@pytest.mark.parallel
def test_a_rank_may_have_no_cells():
    domain = mesh.create_unit_interval(WORLD, 2)
    V, u, v = arguments(domain)
    s, x = constant(domain), ufl.SpatialCoordinate(domain)
    a, L = inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    problem = fx.from_forms(
        a,
        L,
        [zero_where(V, everywhere)],
        parameters={s: S},
        outputs={"middle": fx.At(0.5), "length": 1 * dx(domain)},
        displacement=(s - 1) * x[0],
    )
    found = problem.evaluate(problem.solve({"s": 1.4}), {"s": 1.4})
    assert found == pytest.approx({"middle": 1.4**2 / 8, "length": 1.4})


def plate():
    """A quarter of a square with a round hole of radius 0.4."""
    domain = square(6)
    ray, angle = domain.geometry.x[:, 0].copy(), np.pi / 2 * domain.geometry.x[:, 1]
    direction = np.array([np.cos(angle), np.sin(angle)])
    domain.geometry.x[:, :2] = (direction * (0.4 * (1 - ray) + ray / direction.max(axis=0))).T
    return domain


def test_a_plate_with_a_hole_of_varying_size():
    domain = plate()
    V, u, v = arguments(domain, ("Lagrange", 1, (2,)))
    radius, x = constant(domain), ufl.SpatialCoordinate(domain)
    bcs = []
    for axis in (0, 1):
        facets = mesh.locate_entities_boundary(domain, 1, on_side(axis, 0))
        dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
        bcs.append(fem.dirichletbc(constant(domain, 0), dofs, V.sub(axis)))
    end = mesh.locate_entities_boundary(domain, 1, on_side(0, 1))
    pulled = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))(1)

    def stress(w):
        return 2 * ufl.sym(grad(w)) + div(w) * ufl.Identity(2)

    def move(x, radius):
        r = np.hypot(*x[:2])
        return x[:2] * (1 + (radius - 0.4) * np.maximum(1 - r, 0) / (0.6 * r))

    r = ufl.sqrt(inner(x, x))
    case = Moving(
        inner(stress(u), grad(v)) * dx,
        inner(1, v[0]) * pulled,
        bcs,
        {radius: fx.Parameter("radius", 0.2, 0.55)},
        {"displacement": (radius - 0.4) * ufl.max_value(1 - r, 0) / (0.6 * r) * x},
        move,
    )
    problem = case.problem(outputs={"work": case.L, "area": 1 * dx(domain)})
    rom, point = fx.reduce(problem, tol=1e-5, training=100), {"radius": 0.23}
    truth = case.direct(point)
    assert distance(rom.reconstruct(point), truth) < 1e-4
    with case.moved(point):
        work = integral(truth[0] * pulled)
    polygon = 1 - 3 * np.sin(np.pi / 12) * 0.23**2
    assert rom.solve(point).outputs == pytest.approx({"work": work, "area": polygon}, rel=1e-5)


def test_a_channel_of_varying_length_has_poiseuille_flow():
    domain = square(3)
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    length, x, inflow = constant(domain), ufl.SpatialCoordinate(domain), fem.Function(V)
    inflow.interpolate(lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    fixed = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    problem = fx.from_forms(
        (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx,
        [None, None],
        [fem.dirichletbc(inflow, fixed)],
        parameters={length: fx.Parameter("length", 0.5, 8)},
        outputs={"inlet": fx.At((0, 0.5), p), "slope": fx.At((0.4, 0.3), p.dx(0))},
        displacement=ufl.as_vector([(length - 1) * x[0], 0]),
    )
    assert sorted(problem.operator.coefficients.texts) == ["1", "1/length", "length"]
    rom = fx.reduce(problem, tol=1e-8, training=100)
    assert rom.solve({"length": 5}).outputs == pytest.approx({"inlet": 10, "slope": -2})


@pytest.mark.parallel
def test_a_probe_and_an_energy_with_regions_on_a_mesh_that_a_function_moves():
    domain = square()
    V, u, v = arguments(domain)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[:] = 2
    cells = mesh.locate_entities(domain, 2, lambda x: x[1] < 0.51)
    regions = fx.Regions(mesh.meshtags(domain, 2, cells, 1), {1: fx.Parameter("k", 1, 10)})
    tent, t = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,)))), constant(domain)

    def lift(x):
        return np.array([0 * x[0], 1 - abs(1 - 2 * x[1])]) + [x[1], 0 * x[0]]

    tent.interpolate(lift)
    a, L = kappa * inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    case = Moving(
        a, L, [zero_where(V, on_side(0, 0))], {t: T}, {}, lambda x, t: x[:2] + t * lift(x)
    )
    site = np.array([0.7, 0.6])
    problem = fx.from_forms(
        a,
        L,
        case.bcs,
        parameters={t: T, kappa: regions},
        outputs={"energy": a, "flux": fx.At(site, kappa * u.dx(1))},
        displacement=t * tent,
    )
    assert problem.interpolation_error == 0 and len(problem.operator.terms) <= 8
    [point] = random_points(problem, 1)
    kappa.x.array[kappa.function_space.dofmap.list[cells, 0]] = point["k"]
    shape = {"t": point["t"]}
    truth = case.direct(shape)
    # The gradient is constant in the probe's cell, which has its centre here.
    centres = mesh.compute_midpoints(domain, 2, np.arange(len(kappa.x.array), dtype=np.int32))
    mark = fem.Function(kappa.function_space)
    mark.x.array[:] = np.linalg.norm(centres[:, :2] - [2 / 3, 7 / 12], axis=1) < 1e-9
    with case.moved(shape):
        energy = integral(kappa * inner(grad(truth), grad(truth)) * dx)
        flux = integral(mark * kappa * truth.dx(1) * dx) / integral(mark * dx)
        expected = domain.geometry.x.copy()
    found = problem.evaluate(problem.solve(point), point)
    assert found == pytest.approx({"energy": energy, "flux": flux}, rel=1e-10)
    assert fx.reduce(problem, tol=1e-6, training=100).solve(point).outputs == pytest.approx(
        found, rel=1e-5
    )
    before = domain.geometry.x.copy()
    with problem.moved(point):
        np.testing.assert_allclose(domain.geometry.x, expected, atol=1e-14)
    assert (domain.geometry.x == before).all()


def slab(x):
    domain = ufl.domain.extract_unique_domain(x)
    inside = fem.Function(fem.functionspace(mesh.Mesh(domain.ufl_cargo(), domain), ("DG", 0)))
    inside.interpolate(lambda x: x[0] < 0.5)
    return inside


@pytest.mark.parametrize(
    ("displacement", "message"),
    [
        (lambda x, s: [-s * x[0], 0], "inverts.* at s=1.5"),
        # The determinant is a square: it touches zero inside the range, and is never negative.
        (lambda x, s: [(s - 2) * x[0], (s - 2) * x[1]], "flattens.* at s=1[.,]"),
        pytest.param(
            lambda x, s: [-s * x[0] ** 2 * x[1], 0], "inverts", marks=pytest.mark.parallel
        ),
        (lambda x, s: [s * slab(x), 0], "jumps by"),
        (lambda x, s: [s / x[0], 0], "NaN or infinite"),
        (lambda x, s: [s, 0, 0], "UFL vector of 2"),
    ],
)
def test_bad_motions_are_refused(displacement, message):
    domain = square(6)
    _, u, v = arguments(domain)
    s, x = constant(domain), ufl.SpatialCoordinate(domain)
    with pytest.raises(fx.Error, match=message):
        fx.from_forms(
            inner(u, v) * dx,
            inner(1, v) * dx,
            parameters={s: S},
            displacement=ufl.as_vector(displacement(x, s)),
            jit_options=JIT,
        )
