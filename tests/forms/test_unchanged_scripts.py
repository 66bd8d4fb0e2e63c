"""Scripts as people write them, which need only Constants and arguments to ``from_forms``."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import div, dx, grad, inner, sym

import fxprecond as fx
from support.cases import (
    JIT,
    Case,
    arguments,
    constant,
    distance,
    everywhere,
    integral,
    on_side,
    zero_where,
)

K = fx.Parameter("k", 1, 4)


def square(cells=4):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def cell_tags(domain, label):
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    values = label(mesh.compute_midpoints(domain, 2, cells).T).astype(np.int32)
    return mesh.meshtags(domain, 2, cells, values)


def fill(function, tags, values):
    for tag, value in values.items():
        function.x.array[tags.find(tag)] = value
    function.x.scatter_forward()


def function_of(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


@pytest.fixture(scope="module")
def neumann():
    V, u, v = arguments(square(), ("Lagrange", 2))
    k, x = constant(V.mesh), ufl.SpatialCoordinate(V.mesh)
    case = Case(inner(k * grad(u), grad(v)) * dx, inner(x[0] - 0.5, v) * dx, [], {k: K})
    return V, case, function_of(V, lambda x: 1 + 0 * x[0])


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_pure_neumann_poisson(neumann):
    V, case, one = neumann
    for nullspace in ([one], PETSc.NullSpace().create(constant=True, comm=V.mesh.comm)):
        problem = case.problem(nullspace=nullspace, outputs={"work": case.L})
    rom = fx.reduce(problem)
    assert rom.solve({"k": 2}).outputs["work"] == pytest.approx(1 / 240, rel=1e-3)
    assert abs(integral(rom.reconstruct({"k": 2}) * dx)) < 1e-13


@pytest.mark.parallel
def test_a_null_space_that_does_not_fit_is_refused(neumann):
    V, case, one = neumann
    with pytest.raises(fx.Error, match="not in the operator's null space"):
        case.problem(nullspace=[function_of(V, lambda x: x[0])])
    with pytest.raises(fx.Error, match="depend on each other"):
        case.problem(nullspace=[one, one])
    with pytest.raises(fx.Error, match="load is not balanced"):
        Case(case.a, one.x, [], case.parameters).problem(nullspace=one)


def test_taylor_hood_stokes_in_a_closed_cavity():
    domain = square()
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    (u, p), (v, q), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain)
    a = ((k * inner(grad(u), grad(v)) + 50 * inner(u, v)) - p * div(v) - div(u) * q) * dx
    L = inner(constant(domain, [0, 0]), v) * dx
    V, _ = W.sub(0).collapse()
    lid = function_of(V, lambda x: (np.isclose(x[1], 1) * x[0] * (1 - x[0]), 0 * x[0]))
    walls = mesh.locate_entities_boundary(domain, 1, everywhere)
    bc = fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))
    level = fem.Function(W)
    level.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    problem = Case(a, L, [bc], {k: K}).problem(nullspace=[level], outputs={"p": fx.At((1, 1), p)})
    assert any("frozen in bcs" in note and "boundary_values=" in note for note in problem.notes)

    # The reference holds the pressure at that corner, so its mean is minus the probe's value.
    Q, _ = W.sub(1).collapse()
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] * x[1], 1))
    pinned = Case(a, L, [bc, fem.dirichletbc(fem.Function(Q), corner, W.sub(1))], {k: K})
    true, rom = pinned.direct({"k": 3}), fx.reduce(problem, tol=1e-7)
    mean = integral(true[2] * dx)
    true.x.array[:] -= mean * level.x.array
    assert distance(rom.reconstruct({"k": 3}), true) < 1e-6
    assert rom.solve({"k": 3}).outputs["p"] == pytest.approx(-mean, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_magnetostatics_with_permeability_and_currents_by_region():
    V, u, v = arguments(square())
    tags = cell_tags(V.mesh, lambda x: np.floor(4 * x[0]))
    mu, J = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    fill(mu, tags, {0: 1, 2: 1.5, 3: 1})  # the iron's is not yet set
    fill(J, tags, {3: -1})
    a, L = inner(1 / mu * grad(u), grad(v)) * dx, inner(J, v) * dx
    regions = {
        mu: fx.Regions(tags, {1: fx.Parameter("iron", 10, 1000, scale="log")}),
        J: fx.Regions(tags, {0: fx.Parameter("current", 0, 2), 2: 0.25}),
    }
    bcs = [zero_where(V, everywhere)]
    options = {"parameters": regions, "outputs": {"energy": a}, "jit_options": JIT}
    problem = fx.from_forms(a, L, bcs, **options)
    assert problem.operator.coefficients.texts == ("1", "1/iron")
    assert not problem.notes
    fill(mu, tags, {1: 300})
    fill(J, tags, {0: 1.2, 2: 0.25})
    true, point = Case(a, L, bcs, {}).direct({}), {"iron": 300, "current": 1.2}
    rom = fx.reduce(problem, tol=1e-7)
    assert distance(rom.reconstruct(point), true) < 1e-6
    assert rom.solve(point).outputs["energy"] == pytest.approx(integral(inner(J, true) * dx))


def test_regions_on_both_sides_of_a_facet_split_exactly():
    V, u, v = arguments(square(), ("DG", 0))
    tags, k = cell_tags(V.mesh, lambda x: np.floor(4 * x[0])), function_of(V, lambda x: 1 + x[1])
    harmonic = 2 * k("+") * k("-") / (k("+") + k("-"))
    a, L = harmonic * ufl.jump(u) * ufl.jump(v) * ufl.dS + u * v * ufl.ds, v * dx
    values = {0: K, 1: fx.Parameter("m", 1, 2), 2: 5.0, 3: K}
    problem = Case(a, L, [], {k: fx.Regions(tags, values)}).problem()
    assert not problem.notes
    fill(k, tags, {0: 3, 1: 1.5, 2: 5, 3: 3})
    assert distance(problem.solve({"k": 3, "m": 1.5}), Case(a, L, [], {}).direct({})) < 1e-12
    with pytest.raises(fx.Error, match=r"tag 7, which no cell has. They have \[0, 1, 2, 3\]"):
        Case(a, L, [], {k: fx.Regions(tags, {7: K})}).problem()
    with pytest.raises(fx.Error, match=r"fx.Regions\(cell_tags"):
        Case(a, L, [], {k: K}).problem()


def test_periodic_homogenization_of_a_laminate():
    V, u, v = arguments(square(), ("Lagrange", 1, (2,)))
    tags = cell_tags(V.mesh, lambda x: x[0] < 0.25)
    E = function_of(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 0 * x[0])
    strain = constant(V.mesh, np.zeros((2, 2)))

    def stress(w):
        total = strain + sym(grad(w))
        return E * (total + 0.5 * ufl.tr(total) * ufl.Identity(2))

    a, L = ufl.system(inner(stress(u), sym(grad(v))) * dx)
    pull, shear = fx.Parameter("pull", -1, 1), fx.Parameter("shear", -1, 1)
    problem = fx.from_forms(
        a,
        L,
        [
            fx.Periodic(on_side(0, 1), lambda x: (x[0] - 1, x[1])),
            fx.Periodic(on_side(1, 1), lambda x: (x[0], x[1] - 1)),
        ],
        parameters={
            E: fx.Regions(tags, {1: K}),
            strain: [[pull, shear], [shear, 0]],
        },
        outputs={"xx": stress(u)[0, 0] * dx, "xy": stress(u)[0, 1] * dx},
        nullspace=[function_of(V, lambda x, e=e: np.outer(e, 1 + 0 * x[0])) for e in np.eye(2)],
        jit_options=JIT,
    )
    series = 1 / (0.25 / 3 + 0.75)  # the layers carry the same traction
    answer = fx.reduce(problem, tol=1e-8).solve({"k": 3, "pull": 0.4, "shear": -0.2})
    assert answer.outputs == pytest.approx({"xx": 1.5 * 0.4 * series, "xy": -0.2 * series})


@pytest.mark.parallel
def test_a_displacement_gets_its_rigid_motions_and_nodes():
    V, u, v = arguments(square(), ("Lagrange", 1, (2,)))
    k = constant(V.mesh)
    case = Case(k * inner(sym(grad(u)), sym(grad(v))) * dx, 0, [], {k: K})
    operator = case.problem().operator
    assert np.linalg.matrix_rank(np.vstack(V.mesh.comm.allgather(operator.near_nullspace))) == 3
    assert abs(operator.apply(np.ones((3, 1)), operator.near_nullspace)).max(initial=0) < 1e-13
    case.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, facets(V)), V.sub(0))]
    operator = case.problem().operator
    assert operator.block_size == 2
    assert np.array_equal(operator.nodes[:, 1], operator.near_nullspace[:, 1])


def test_a_free_body_under_tension():
    V, u, v = arguments(square(), ("Lagrange", 1, (2,)))
    k, normal = constant(V.mesh), ufl.FacetNormal(V.mesh)
    motions = [
        lambda x: (x[0] ** 0, 0 * x[0]),
        lambda x: (0 * x[0], x[0] ** 0),
        lambda x: (-x[1], x[0]),
    ]
    case = Case(k * inner(sym(grad(u)), sym(grad(v))) * dx, inner(normal, v) * ufl.ds, [], {k: K})
    rom = fx.reduce(case.problem(nullspace=[function_of(V, each) for each in motions]))
    true = function_of(V, lambda x: (x[:2] - 0.5) / 2)
    assert distance(rom.reconstruct({"k": 2}), true) < 1e-12


def facets(V):
    return mesh.locate_entities_boundary(V.mesh, 1, on_side(0, 0))


def test_a_damped_sweep_on_the_real_build(neumann):
    V, case, _ = neumann
    (v, u), [k] = case.a.arguments(), case.parameters
    mass, wall = inner(u, v) * dx, inner(u, v) * ufl.ds
    a = case.a - k**2 * mass + inner(u, (2 - 1j) * k * v) * ufl.ds
    outputs = {"power": inner(u - 1, u - 1) * dx}
    problem = Case(a, case.L, [], {k: K}).problem(outputs=outputs)
    k.value = 3
    A, M, B = (
        fem.assemble_matrix(fem.form(f, jit_options=JIT)).to_scipy() for f in (case.a, mass, wall)
    )
    load = fem.assemble_vector(fem.form(case.L, jit_options=JIT)).array
    true = scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(A - 9 * M + (6 + 3j) * B), load + 0j)
    assert problem.solve({"k": 3}).x.array == pytest.approx(true)
    answer = fx.reduce(problem, tol=1e-7).solve({"k": 3})
    assert answer.outputs["power"] == pytest.approx(np.vdot(true - 1, M @ (true - 1)).real)
