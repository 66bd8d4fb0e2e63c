"""Eigenproblems from forms, against formulas and published values."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx
from support.pencils import each_of, with_corners

WORLD = MPI.COMM_WORLD


def constant(domain):
    return fem.Constant(domain, default_scalar_type(1))


def arguments(domain, *element):
    V = fem.functionspace(domain, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def held(V, where=lambda x: np.full(x.shape[1], True)):
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, where)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))


def reduced(problem, tol=1e-4, points=40):
    rom = fx.reduce(problem, tol, training=with_corners(problem.parameters, points, 2), checks=2)
    assert rom.report.converged
    return rom


@pytest.fixture(scope="module")
def membrane():
    """A rectangle of varying length, whose modes cross, and repeat where it is a square."""
    square = mesh.create_unit_square(WORLD, 6, 6, mesh.CellType.quadrilateral)
    (V, u, v), length, x = (
        arguments(square, "Q", 3),
        constant(square),
        ufl.SpatialCoordinate(square),
    )
    return fx.from_eigenproblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(u, v) * ufl.dx,
        [held(V)],
        parameters={length: fx.Parameter("length", 0.7, 1.6)},
        displacement=ufl.as_vector([(length - 1) * x[0], 0]),
        outputs={"middle": fx.At([0.5, 0.5])},
        count=4,
    )


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_a_rectangular_membrane(membrane):
    lengths, waves = np.append(np.linspace(0.7, 1.6, 9), 1), np.arange(1, 5) ** 2
    answer = reduced(membrane).solve({"length": lengths})
    formula = np.pi**2 * (waves[:, None] / lengths[:, None, None] ** 2 + waves).reshape(10, -1)
    assert answer.eigenvalues == pytest.approx(np.sort(formula)[:, :4], rel=3e-4)
    assert answer.outputs["middle[0]"] == pytest.approx(2 / np.sqrt(lengths), rel=1e-3)


def test_the_columns_of_euler():
    """Timoshenko's beam in blocks, slender enough for Euler's load. Tension makes m indefinite."""
    line = mesh.create_unit_interval(WORLD, 12)
    (W, w, v), (R, turn, test) = arguments(line, "P", 3), arguments(line, "P", 3)
    bending, tension = constant(line), constant(line)
    load = 1 - tension * ufl.conditional(ufl.SpatialCoordinate(line)[0] > 0.5, 1, 0)
    shear, dx = 1e7, ufl.dx
    a = [
        [shear * w.dx(0) * v.dx(0) * dx, -shear * turn * v.dx(0) * dx],
        [
            -shear * w.dx(0) * test * dx,
            (shear * turn * test + bending * turn.dx(0) * test.dx(0)) * dx,
        ],
    ]
    problem = fx.from_eigenproblem(
        a,
        [[load * w.dx(0) * v.dx(0) * dx, None], [None, None]],
        [held(V, lambda x: x[0] < 1e-9) for V in (W, R)],
        parameters={bending: fx.Parameter("EI", 1, 3), tension: fx.Parameter("tension", 0, 3)},
        count=2,
    )
    rom = reduced(problem)
    loads = rom.solve({"EI": 2.0, "tension": 0.0}).eigenvalues
    assert loads == pytest.approx(2 * (np.pi * np.array([1, 3]) / 2) ** 2, rel=2e-4)
    assert fx.validate(rom, problem, 4).relative_error.max() < 2e-4


def test_nafems_fv32():
    """The tapered cantilever membrane is one point of a family of tapers."""
    sheet = mesh.create_rectangle(
        WORLD, [[0, -2.5], [10, 2.5]], [8, 4], mesh.CellType.quadrilateral
    )
    (V, u, v), tip, x = (
        arguments(sheet, "Q", 3, (2,)),
        constant(sheet),
        ufl.SpatialCoordinate(sheet),
    )
    strain = ufl.sym(ufl.grad(u))
    stress = 200e9 / (1 - 0.3**2) * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
    problem = fx.from_eigenproblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        8000 * ufl.inner(u, v) * ufl.dx,
        [held(V, lambda x: x[0] < 1e-9)],
        parameters={tip: fx.Parameter("tip", 0.8, 2)},
        displacement=ufl.as_vector([0, (tip / 5 - 1) * x[0] / 10 * x[1]]),
    )
    assert 0 < problem.interpolation_error <= 1e-6
    hertz = np.sqrt(reduced(problem, points=20).solve({"tip": 1.0}).eigenvalues) / (2 * np.pi)
    assert hertz == pytest.approx([44.623, 130.03, 162.70, 246.05, 379.90, 391.44], rel=5e-4)


def test_a_free_body_whose_rotations_vary_with_its_shape():
    block = mesh.create_box(WORLD, [[0, 0, 0], [3, 1, 0.7]], [5, 2, 2], mesh.CellType.hexahedron)
    (_, u, v), length, x = (
        arguments(block, "Q", 1, (3,)),
        constant(block),
        ufl.SpatialCoordinate(block),
    )
    problem = fx.from_eigenproblem(
        8e10
        * (2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v))
        * ufl.dx,
        7800 * ufl.inner(u, v) * ufl.dx,
        parameters={length: fx.Parameter("length", 0.7, 1.5)},
        displacement=ufl.as_vector([(length - 1) * x[0], 0, 0]),
        count=3,
        above=0,
    )
    points = problem.parameters.sample(3)
    truth = [dense_eigenvalues(problem, point)[6:9] for point in each_of(points)]
    assert reduced(problem, points=20).solve(points).eigenvalues == pytest.approx(
        np.array(truth), rel=1e-4
    )


def test_a_micrometre_beam_that_may_be_six_times_thinner():
    strip = mesh.create_rectangle(
        WORLD, [[0, 0], [2e-4, 4e-6]], [30, 1], mesh.CellType.quadrilateral
    )
    (V, u, v), depth, tip = arguments(strip, "Q", 2, (2,)), constant(strip), constant(strip)
    x = ufl.SpatialCoordinate(strip)
    problem = fx.from_eigenproblem(
        1.5e11 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx,
        2330 * (1 + tip * (x[0] / 2e-4) ** 8) * ufl.inner(u, v) * ufl.dx,
        [held(V, lambda x: x[0] < 1e-12)],
        parameters={depth: fx.Parameter("depth", 1e-6, 6e-6), tip: fx.Parameter("tip", 0, 100)},
        displacement=ufl.as_vector([0, (depth / 4e-6 - 1) * x[1]]),
        count=3,
    )
    euler = np.array([1.8751, 4.6941, 7.8548]) ** 4 * 1.5e11 * 1e-12 / 12 / 2330 / 2e-4**4
    answer = reduced(problem).solve({"depth": 1e-6, "tip": 0.0})
    assert answer.eigenvalues == pytest.approx(euler, rel=0.03)
    assert answer.relative_error < 2e-4


def dense_eigenvalues(problem, point):
    a, m = (matrix.convert("dense").getDenseArray().copy() for matrix in problem.assemble(point))
    return scipy.linalg.eigvalsh(a, m)


def test_a_maxwell_cavity_with_a_varying_filling_has_no_spurious_value():
    square = mesh.create_unit_square(WORLD, 8, 8)
    (V, u, v), filling = arguments(square, "N1curl", 1), constant(square)
    x = ufl.SpatialCoordinate(square)
    inside = ufl.conditional(ufl.And(x[0] < 0.5, x[1] < 0.625), filling, 1)
    forms = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, inside * ufl.inner(u, v) * ufl.dx
    options = {"parameters": {filling: fx.Parameter("filling", 1, 10)}, "count": 3}
    with pytest.raises(fx.Error, match="Give above=0"):
        fx.from_eigenproblem(*forms, [held(V)], **options).solve({"filling": 2.0})
    problem = fx.from_eigenproblem(*forms, [held(V)], above=0, **options)
    points = with_corners(problem.parameters, 5)
    truth = [dense_eigenvalues(problem, point)[49:52] for point in each_of(points)]  # 49 gradients
    assert reduced(problem).solve(points).eigenvalues == pytest.approx(np.array(truth), rel=2e-4)
