"""The C library beside NumPy, on a steady nonlinear model."""

from mpi4py import MPI

import fmpy
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fmpy.validation import validate_fmu

import fxprecond as fx
from support.exported import assert_columns, assert_same, sanitized, wider
from support.finite_differences import each

pytestmark = pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")


@pytest.fixture(scope="module")
def rom():
    """With a quadratic term, rules on cells and on a facet, and a boundary value that varies."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line)[0]
    heat, wall = fem.Constant(line, 1.0), fem.Constant(line, 1.0)
    dx, flux = ufl.dx(degree=2), ufl.sqrt(1 + u**2 + u.dx(0) ** 2 / 10) * u.dx(0)
    F = (flux * v.dx(0) + (u * u.dx(0) - heat * x * ufl.exp(u / 3)) * v) * dx + u**3 * v * ufl.ds
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = fx.from_residual(
        F,
        u,
        [fem.dirichletbc(wall, left, V)],
        parameters={heat: fx.Parameter("heat", 0.1, 5, "log"), wall: fx.Parameter("wall", 0, 1)},
        outputs={"mean": u * dx, "sine": heat * ufl.sin(u) * dx, "square": u**2 * dx},
    )
    return fx.reduce(problem, 1e-3, training=50, checks=2)


@pytest.mark.parametrize("size", [None, 1])
def test_it_answers_as_numpy_does(rom, size):
    rom = rom.truncate(size or rom.size)
    fast, points = rom.compiled(), wider(rom.parameters, 30)
    assert_same(fast.solve(points), rom.solve(points))
    assert_same(fast.solve(each(points)[0]), rom.solve(each(points)[0]))


def test_a_solid_whose_every_stress_depends_on_every_strain():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    V = fem.functionspace(square, ("Lagrange", 1, (2,)))
    u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(square, 0.0)
    F, dx = ufl.variable(ufl.Identity(2) + ufl.grad(u)), ufl.dx(degree=1)
    energy = ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.cosh(ufl.ln(ufl.det(F)))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = fx.from_residual(
        (ufl.inner(ufl.diff(energy, F), ufl.grad(v)) - load * v[1]) * dx,
        u,
        [fem.dirichletbc(np.zeros(2), left, V)],
        parameters={load: fx.Parameter("load", 0, 0.3)},
        outputs={"energy": energy * dx},
    )
    rom, points = fx.reduce(problem, 1e-2, training=10, checks=1), {"load": [0, 0.1, 0.25, 0.4]}
    found = rom.compiled().solve(points)
    assert_same(found, rom.solve(points))
    assert not found.coefficients[0].any() and found.output_errors["energy"][0] < 1e-10


def test_far_points_are_damped_or_fail_alike(rom):
    points = {"heat": [40.0, 1.0, -300.0, 1.0], "wall": [1.0, 30.0, 5.0, 1e5]}
    with pytest.warns(fx.AccuracyWarning, match="Newton's method failed"):
        found = rom.compiled().solve(points)
    assert found.failed[-1] and not found.failed.all()
    assert_same(found, rom.solve(points), 1e-7)


def test_under_the_sanitizers(rom, tmp_path):
    points = wider(rom.parameters, 8)
    points["wall"][-1] = 1e5
    answers = sanitized(rom, tmp_path, "-march=native")
    columns = answers([[np.nan, 0], *np.transpose(list(points.values()))])
    assert columns[1, 0] == 1
    assert_columns(columns[:, 1:], rom.solve(points))


def test_the_unit_answers_as_we_do(rom, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -O0")
    [unit], point = map(str, rom.export(tmp_path / "m.fmu")), {"heat": 2.0, "wall": 0.3}
    assert validate_fmu(unit) == []
    result, answer = fmpy.simulate_fmu(unit, start_values=point)[-1], rom.solve(point)
    assert result["sine"] == pytest.approx(answer.outputs["sine"], rel=1e-10)
    assert result["sine_error"] == pytest.approx(answer.output_errors["sine"], rel=1e-5)
