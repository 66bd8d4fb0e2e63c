"""Blocks, null spaces, shapes and periodic conditions; linear residuals; and what is refused."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fxprecond as fx
from support.residuals import integral, newton, rod

QUICK = {"training": 80, "checks": 5}


@pytest.mark.parallel
def test_a_blocked_flow_with_a_free_pressure_and_a_varying_lid():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p, lid, one = (fem.Function(space) for space in (V, Q, V, Q))
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    nu, speed = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    x, dx, one.x.array[:] = ufl.SpatialCoordinate(domain), ufl.dx(degree=4), 1
    F = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(u) * u, v)) * dx
    F -= (p * ufl.div(v) + q * ufl.div(u)) * dx
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    bcs = [fem.dirichletbc(lid, walls)]
    problem = fx.from_residual(
        F,
        [u, p],
        bcs,
        parameters={nu: fx.Parameter("nu", 0.01, 0.1, "log"), speed: fx.Parameter("speed", 0.5, 1)},
        boundary_values={lid: ufl.as_vector([4 * speed * x[0] * (1 - x[0]) * x[1], 0])},
        nullspace=[[None, one]],
    )
    script = newton(list(ufl.extract_blocks(F)), [u, p], bcs, mat_mumps_icntl_24=1)

    def solve(point):
        nu.value, u.x.array[:], p.x.array[:] = point["nu"], 0, 0
        lid.interpolate(lambda x: [4 * point["speed"] * x[0] * (1 - x[0]) * x[1], 0 * x[0]])
        script.solve()
        return [u, p]

    rom = fx.reduce(problem, 1e-3, **QUICK)
    found = fx.validate(rom, problem, 8, solve=solve)
    assert rom.report.projection == "preconditioned" and "0 quadrature point" in repr(rom)
    assert found.relative_error.max() < 1e-3 and found.effectivity == pytest.approx(1, abs=0.3)


def test_a_field_that_vanishes_with_no_load_still_gets_its_weight():
    s = rod(4)
    other = s.V.clone()
    p, q, s.c.value = fem.Function(other), ufl.TestFunction(other), 0
    F = [(s.u.dx(0) * s.v.dx(0) - s.c * s.v) * ufl.dx, (p - 1e6 - s.u**2) * q * ufl.dx]
    problem = fx.from_residual(F, [s.u, p], s.held, parameters={s.c: fx.Parameter("c", -1, 1)})
    assert any("weights the fields" in note for note in problem.notes)


def test_a_periodic_problem_on_a_moved_mesh():
    def script(length):
        s = rod(20, length=length)
        s.F = ((1 + s.u**2) * s.u.dx(0) * s.v.dx(0) + (s.u**3 + s.u - 4 * s.x) * s.v) * ufl.dx
        s.periodic = fx.Periodic(
            lambda x: np.isclose(x[0], length), lambda x: x - [[length], [0], [0]]
        )
        return s

    s, long = script(1.0), script(2.5)
    problem = fx.from_residual(
        s.F,
        s.u,
        [s.periodic],
        parameters={s.c: fx.Parameter("length", 1, 3)},
        displacement=ufl.as_vector([(s.c - 1) * s.x]),
        outputs={"peak": ufl.exp(s.u) * ufl.dx},
    )
    rom = fx.reduce(problem, 1e-4, **QUICK)
    # The same nodal values must solve the equations on a mesh that has that length.
    long.u.x.array[:] = rom.reconstruct({"length": 2.5}).x.array
    defect = fem.assemble_vector(fem.form(long.F)).array
    ends = np.concatenate(long.ends)
    assert long.u.x.array[ends[0]] == long.u.x.array[ends[1]]
    assert abs(np.append(np.delete(defect, ends), defect[ends].sum())).max() < 2e-3
    peak = rom.solve({"length": 2.5}).outputs["peak"]
    assert peak == pytest.approx(integral(ufl.exp(long.u) * ufl.dx), rel=1e-4)


@pytest.mark.any_scalar
def test_a_linear_residual_gets_the_linear_model():
    s = rod(8, 2)
    F = ufl.inner(s.c * s.u.dx(0), s.v.dx(0)) * ufl.dx - ufl.inner(2, s.v) * ufl.dx
    outputs = {"mean": s.u * ufl.dx, "top": fx.At(0.5), "square": ufl.inner(s.u, s.u) * ufl.dx}
    options = {"parameters": {s.c: fx.Parameter("c", 1, 5)}, "outputs": outputs}
    rom = fx.reduce(fx.from_residual(F, s.u, s.held, **options), **QUICK)
    assert "affine term(s)" in repr(rom)
    exact = {"mean": 1 / 12, "top": 1 / 8, "square": 1 / 120}
    assert rom.solve({"c": 2}).outputs == pytest.approx(exact)


@pytest.mark.complex
def test_a_nonlinear_residual_is_refused_on_the_complex_build():
    s = rod()
    with pytest.raises(fx.Error, match="must be real"):
        F = ufl.inner(s.c * s.u**2, s.v) * ufl.dx
        fx.from_residual(F, s.u, parameters={s.c: fx.Parameter("c", 1, 2)})


def on_a_submesh(s):
    part = mesh.create_submesh(s.domain, 1, np.arange(3, dtype=np.int32))[0]
    data = fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    return {"F": s.c * data * s.u**3 * s.v * ufl.dx(s.domain)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda s: {"u": ufl.TrialFunction(s.V)}, "use fx.from_forms"),
        (lambda s: {"u": fem.Function(s.V)}, "u is not in F"),
        (lambda s: {"u": [s.u, fem.Function(s.V)]}, "u has 2 blocks, and F has one"),
        (lambda s: {"F": s.c * s.u**3 * ufl.dx}, "F must be a linear form"),
        (lambda s: {"F": s.c * ufl.cell_avg(s.u) ** 3 * s.v * ufl.dx}, "F holds CellAvg"),
        (lambda s: {"F": s.u**3 * s.v * ufl.dx}, "parameter c is not in the forms"),
        (lambda s: {"outputs": {"y": s.u**2}}, "multiply it by a measure"),
        (lambda s: {"outputs": {"y": fx.At(0.5, s.u * ufl.dx)}}, "with no measure"),
        (on_a_submesh, "fields of several meshes"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(changes, message):
    s = rod()
    given = {"F": s.c * s.u**3 * s.v * ufl.dx, "u": s.u} | changes(s)
    with pytest.raises(fx.Error, match=message):
        fx.from_residual(**given, parameters={s.c: fx.Parameter("c", 1, 2)})


def test_a_singular_first_guess_is_explained():
    s = rod()
    F = (s.c * s.u.dx(0) ** 3 * s.v.dx(0) - s.v) * ufl.dx
    problem = fx.from_residual(F, s.u, s.held, parameters={s.c: fx.Parameter("c", 1, 2)})
    with pytest.raises(fx.Error, match="Jacobian is singular.*better guess in u"):
        problem.solve({"c": 1})
