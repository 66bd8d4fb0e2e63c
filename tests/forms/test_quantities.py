"""Probes, constant parts, quadratic outputs and vectors, against DOLFINx's own evaluation."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, geometry, la, mesh
from ufl import ds, dx, grad, inner

import fxprecond as fx
from support.cases import JIT, Case, arguments, constant, distance, integral, on_side, owned

POINT = {"k": 1.7, "wall": 0.6}
PHASE = 1 + 0.5j if np.dtype(default_scalar_type).kind == "c" else 1
SENSORS = np.array([[0.3, 0.41], [0.5, 0.5], [1.0, 0.2], [0.0, 0.7]])


def value_at(function, x):
    """By DOLFINx's own search and ``Function.eval``."""
    domain, x = function.function_space.mesh, np.pad(x, (0, 3 - len(x)))[None]
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), x)
    cells = geometry.compute_colliding_cells(domain, near, x).links(0)
    found = [function.eval(x, cells[:1])] if len(cells) else []
    return np.squeeze(domain.comm.allreduce(found)[0])[()]


def forms_in(w, k, x):
    target = x[0] * x[1]
    return {
        "loss": k * (w - 293) * ds,
        "energy": inner(k * grad(w), grad(w)) * dx + inner(w.dx(0), w) * dx,
        "misfit": inner(w - k * target, w - k * target) * dx,
        "square": abs(w) ** 2 * ds,
    }


@pytest.fixture(scope="module")
def s():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V, u, v = arguments(domain, ("Lagrange", 2))
    x, k, wall = ufl.SpatialCoordinate(domain), constant(domain), constant(domain)
    a = inner(k * grad(u), grad(v)) * dx + inner(u.dx(0), v) * dx
    bc = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, on_side(0, 0)), V)
    parameters = {k: fx.Parameter("k", 1, 2), wall: fx.Parameter("wall", 0, 1)}
    case = Case(a, inner(PHASE * x[1], v) * dx, [bc], parameters)
    probes = {"u": fx.At(SENSORS), "flux": fx.At(SENSORS[0], k * (x - grad(u)))}
    problem = case.problem(outputs=forms_in(u, k, x) | {"energy": a} | probes)
    return SimpleNamespace(**locals())


def expected(s, solution):
    values = {name: integral(form) for name, form in forms_in(solution, s.k, s.x).items()}
    values |= {f"u[{i}]": value_at(solution, x) for i, x in enumerate(SENSORS)}
    flux = fem.Function(fem.functionspace(s.domain, ("DG", 1, (2,))))
    points = flux.function_space.element.interpolation_points
    flux.interpolate(fem.Expression(s.k * (s.x - grad(solution)), points, jit_options=JIT))
    return values | {f"flux[{i}]": y for i, y in enumerate(value_at(flux, SENSORS[0]))}


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_outputs_of_the_full_and_the_reduced_solution(s):
    true = expected(s, s.case.direct(POINT))
    assert s.problem.evaluate(s.problem.solve(POINT), POINT) == pytest.approx(true, rel=1e-10)
    assert s.problem.outputs["misfit"].quadratic.real
    assert s.problem.outputs["energy"].quadratic.real == (PHASE == 1)
    assert fx.reduce(s.problem, tol=1e-7).solve(POINT).outputs == pytest.approx(true, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_the_distance_to_a_solution_counts_its_boundary_values(s):
    ours, theirs = s.problem.solve(POINT), s.case.direct(POINT | {"wall": 0.9})
    s.case.set(POINT)
    free, [value] = s.problem.space.restrict(ours), s.problem.value_of(POINT)
    error, norm, outputs = s.problem.distance(theirs, free, value)
    assert outputs == pytest.approx(expected(s, theirs), rel=1e-10)
    h1 = (inner(theirs, theirs) + inner(grad(theirs), grad(theirs))) * dx
    assert norm**2 == pytest.approx(integral(h1))
    theirs.x.array[:] -= ours.x.array
    assert error**2 == pytest.approx(integral(h1))


def test_the_levels_give_the_mean_of_the_solution(s):
    solution, value = s.problem.solve(POINT), s.problem.value_of(POINT)
    levels, gamma = s.problem.levels, s.problem.lift.coefficients(value)[0]
    level = s.problem.space.restrict(solution) @ levels.vectors + gamma @ levels.lifted
    assert abs(level) == pytest.approx([integral(solution * dx)])


@pytest.mark.parallel
def test_assembled_vectors_as_loads_and_outputs(s):
    vector = fem.assemble_vector(fem.form(s.case.L, jit_options=JIT))
    vector.scatter_reverse(la.InsertMode.add)
    load = [(s.k, vector), (1 - s.k, s.case.L)]
    case = Case(s.a, load, s.case.bcs, s.parameters)
    problem = case.problem(outputs={"work": vector.petsc_vec, "twice": (2 * s.k, vector.array)})
    solution, true = problem.solve(POINT), s.case.direct(POINT)
    assert distance(solution, true) < 1e-12
    work = s.domain.comm.allreduce(vector.petsc_vec.array_r @ owned(true))
    assert problem.evaluate(solution, POINT) == pytest.approx({"work": work, "twice": 3.4 * work})


def test_probes_of_edge_elements_on_a_distorted_micrometre_mesh():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, mesh.CellType.quadrilateral)
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * x[:, 1]
    V, u, v = arguments(domain, ("RTCE", 2))
    field, k = fem.Function(V), constant(domain)
    field.x.array[:] = np.random.default_rng(0).random(len(field.x.array))
    true = value_at(field, SENSORS[0])
    x *= 1e-6
    field.x.array[:] *= 1e-6  # the dofs are integrals along edges
    case = Case(k * inner(u, v) * dx, 0, [], {k: fx.Parameter("k", 1, 2)})
    problem = case.problem(outputs={"E": fx.At(1e-6 * SENSORS[:1])}, product=case.a)
    found = problem.evaluate(field, {"k": 1})
    assert found == pytest.approx({"E[0][0]": true[0], "E[0][1]": true[1]}, rel=1e-6)


@pytest.mark.parallel
def test_outputs_that_join_blocks(s):
    W = fem.functionspace(s.domain, ("Lagrange", 1, (2,)))
    both = ufl.MixedFunctionSpace(W, s.V)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    a = (s.k * inner(u, v) + inner(p, q) + inner(p, ufl.div(v))) * dx
    outputs = {"stress": fx.At((0.2, 0.3), grad(u) - p * ufl.Identity(2)), "energy": a}
    problem = Case(a, 0, [], {s.k: s.parameters[s.k]}).problem(outputs=outputs)
    fields = [fem.Function(W), fem.Function(s.V)]
    fields[0].interpolate(lambda x: (x[0] + 5 * x[1], x[1]))
    fields[1].interpolate(lambda x: 1 + x[0])
    found = list(problem.evaluate(fields, {"k": 2}).values())
    assert found == pytest.approx([-0.2, 5, 0, -0.2, 2 * 11.5 + 7 / 3 + 3])


def test_a_mass_and_a_complex_probe(s):
    density = fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    density.x.array[:] = 3
    outputs = {"mass": s.k * density * dx, "speed": fx.At(SENSORS[0], 1j * s.k * s.u)}
    answer = fx.reduce(s.case.problem(outputs=outputs), tol=1e-7, training=50).solve(POINT)
    true = {"mass": 5.1, "speed": 1.7j * value_at(s.case.direct(POINT), SENSORS[0])}
    assert answer.outputs == pytest.approx(true, rel=1e-6)


def warm_plate(level):
    """Its problem has a misfit and an energy that ignore the level of its wall."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    V, u, v = arguments(domain, ("Lagrange", 1))
    k, wind, wall = constant(domain), constant(domain), constant(domain, level)
    a = inner(k * grad(u), grad(v)) * dx + inner(wind * u.dx(0), v) * dx
    bc = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, on_side(0, 0)), V)
    ranges = {k: fx.Parameter("k", 0.1, 1), wind: fx.Parameter("wind", 0, 2)}
    case = Case(a, inner(ufl.SpatialCoordinate(domain)[1], v) * dx, [bc], ranges)

    def outputs(w):
        return {"misfit": (w - wall) ** 2 * dx, "energy": k * inner(grad(w), grad(w)) * dx}

    return case, case.problem(outputs=outputs(u)), outputs


@pytest.mark.parametrize(("level", "accuracy"), [(293.0, 1e-4), (101_325.0, 0.1)])
def test_quadratic_outputs_over_an_offset(level, accuracy):
    case, problem, outputs = warm_plate(level)
    rom = fx.reduce(problem, training=200)

    def true(k, wind):
        forms = outputs(case.direct({"k": k, "wind": wind}))
        return {name: integral(form) for name, form in forms.items()}

    for k, wind in np.random.default_rng(0).uniform([0.1, 0], [1, 2], (8, 2)):
        answer = rom.solve({"k": k, "wind": wind})
        for name, value in true(k, wind).items():
            assert abs(answer.outputs[name] - value) < answer.output_errors[name] < accuracy * value
    slope = (true(k + 1e-4, wind)["misfit"] - true(k - 1e-4, wind)["misfit"]) / 2e-4
    assert rom.gradient({"k": k, "wind": wind})["misfit"]["k"] == pytest.approx(slope, rel=1e-3)


MISTAKES = {
    r"1 point\(s\) outside the mesh, the first at \(1.001, 0.5": lambda s: fx.At((1.001, 0.5)),
    "a point of 2 finite coordinates": lambda s: fx.At((0.5,)),
    "an expression in the trial or test function": lambda s: fx.At((0, 0), s.x),
    "must be linear in the solution": lambda s: fx.At((0, 0), s.u**2),
    "cannot follow a Constant": lambda s: fx.At((s.wall, 0.5)),
    "has no facet": lambda s: fx.At((1, 0.5), inner(ufl.FacetNormal(s.domain), grad(s.u))),
    "has no unknown in it": lambda s: fem.Function(s.V) * dx,
    "give function.x": lambda s: (s.k, fem.Function(s.V)),
    "neither linear nor quadratic": lambda s: s.u**2 * s.u * dx,
    r"or fx.At\(x\) for the value at a point": lambda s: (0.3, 0.41),
    "Assemble it on the solution's space": lambda s: np.ones(1000),
    "a scalar made of numbers and Constants": lambda s: (s.x[0], s.case.L),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_an_output_that_cannot_be_had(s, message):
    with pytest.raises(fx.Error, match=message):
        s.case.problem(outputs={"y": MISTAKES[message](s)})


@pytest.mark.complex
def test_a_square_with_no_conjugate_is_refused(s):
    with pytest.raises(fx.Error, match=r"abs\(p\)\*\*2"):
        s.case.problem(outputs={"y": s.u * s.u * dx})


def test_the_outputs_bound_covers_what_interpolation_changes(s):
    source = inner(ufl.exp(-8 * (s.x[0] - s.wall) ** 2), s.v) * dx
    case = Case(s.a, source, s.case.bcs, s.parameters)
    problem = case.problem(outputs={"u": fx.At(SENSORS[0])}, interpolation_tol=1e-4)
    ratios = []
    for k, wall in np.random.default_rng(0).random((20, 2)):
        point = {"k": 1 + k, "wall": wall}
        solution, true = problem.solve(point), case.direct(point)
        change = abs(value_at(solution, SENSORS[0]) - value_at(true, SENSORS[0]))
        [norm] = problem.norms(problem.space.restrict(true)[:, None], problem.value_of(point))
        ratios.append(change / norm / problem.outputs["u"].interpolation_error)
    assert 0.05 < np.quantile(ratios, 0.95) < 1
