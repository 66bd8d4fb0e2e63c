"""Dirichlet and periodic conditions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fxprecond as fx
from support.cases import Case, arguments, constant, integral, on_side, owned, zero_where
from support.gallery import CASES

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
MU = fx.Parameter("mu", 0.5, 2)
ALONG_X = fx.Periodic(on_side(0, 1), lambda x: (x[0] - 1, x[1]))


def reaction(domain, element=("Lagrange", 1)):
    V, u, v = arguments(domain, element)
    mu, f = constant(domain), fem.Function(V)
    a = (inner(grad(u), grad(v)) + mu * inner(u, v)) * dx
    return Case(a, inner(f, v) * dx, [], {mu: MU}), V, f


def largest(values):
    return WORLD.allreduce(abs(values).max(initial=0), op=MPI.MAX)


def test_parametric_values_on_components_and_conditions_that_overlap():
    domain = mesh.create_unit_square(WORLD, 4, 4)
    case, V, _ = reaction(domain, ("Lagrange", 1, (2,)))
    pull, shift, ramp = constant(domain, 7), constant(domain, [7, 7]), fem.Function(V)
    ramp.interpolate(lambda x: (x[0], 2 + x[0]))
    right = mesh.locate_entities_boundary(domain, 1, on_side(0, 1))
    case.bcs = [
        fem.dirichletbc(shift, fem.locate_dofs_geometrical(V, on_side(0, 0)), V),
        fem.dirichletbc(ramp, fem.locate_dofs_geometrical(V, on_side(1, 0))),
        fem.dirichletbc(pull, fem.locate_dofs_topological(V.sub(1), 1, right), V.sub(1)),
    ]
    case.parameters |= {pull: fx.Parameter("pull", 1, 2), shift: [3, fx.Parameter("up", -1, 1)]}
    [mu] = case.a.constants()
    problem = case.problem(outputs={"y": mu * ufl.TestFunction(V)[1] * dx})
    assert (pull.value, *shift.value) == (7, 7, 7)
    assert case.worst_distance(problem) < 1e-12
    point = {"mu": 0.6, "pull": 1.1, "up": 0.4}
    expected = integral(mu * case.direct(point)[1] * dx)
    assert problem.evaluate(problem.solve(point), point)["y"] == pytest.approx(expected, rel=1e-12)


def test_boundary_values_are_exact_at_every_basis_size():
    case = CASES["oseen"]()
    [inflow] = case.options["boundary_values"]
    inflow.x.array[:] = 5
    problem = case.problem()
    assert (inflow.x.array == 5).all()
    rom, point = (
        fx.reduce(problem, tol=0, max_size=2, training=20),
        {"nu": 0.1, "speed": 2, "skew": 1},
    )
    rows, count = case.bcs[0].dof_indices()
    expected = owned(case.direct(point))
    for size in (1, 2):
        difference = owned(rom.truncate(size).reconstruct(point)) - expected
        assert largest(difference[rows[:count]]) < 1e-14 < 1e-4 < largest(difference)


def test_a_triply_periodic_solution_converges_to_the_exact_one():
    errors = []
    for cells in (3, 6):
        case, V, f = reaction(mesh.create_unit_cube(WORLD, *[cells] * 3), ("Lagrange", 2))
        f.interpolate(lambda x: np.cos(2 * np.pi * x + [[1], [2], [3]]).sum(axis=0))
        case.bcs = [
            fx.Periodic(on_side(axis, 1), lambda x, axis=axis: x - np.eye(3)[:, [axis]])
            for axis in range(3)
        ]
        problem = case.problem()
        assert problem.size == (2 * cells) ** 3
        errors.append(largest(owned(problem.solve({"mu": 1})) * (4 * np.pi**2 + 1) - owned(f)))
    assert errors[1] < min(errors[0] / 8, 0.05)


def test_a_dof_tied_to_a_fixed_one_takes_its_value():
    for side in (0, 1):
        case, V, _ = reaction(mesh.create_unit_square(WORLD, 4, 4))
        fixed = fem.dirichletbc(
            constant(V.mesh, 3), fem.locate_dofs_geometrical(V, on_side(0, side)), V
        )
        case.bcs = [fixed, ALONG_X]
        problem = case.problem()
        case.bcs = [
            fixed,
            fem.dirichletbc(
                constant(V.mesh, 3), fem.locate_dofs_geometrical(V, on_side(0, 1 - side)), V
            ),
        ]
        assert case.worst_distance(problem, 1) < 1e-12


def test_one_component_alone_can_be_periodic():
    case, V, f = reaction(mesh.create_unit_square(WORLD, 4, 4), ("Lagrange", 1, (2,)))
    f.interpolate(lambda x: (x[0], x[0]))
    case.bcs = [
        zero_where(V, on_side(1, 0)),
        fx.Periodic(ALONG_X.where, ALONG_X.to, space=V.sub(1)),
    ]
    problem = case.problem()
    assert problem.size == 4 * (5 + 4)
    values = owned(problem.solve({"mu": 1})).reshape(-1, 2)
    x = V.tabulate_dof_coordinates()[: len(values), 0]
    gaps = WORLD.allreduce(values[np.isclose(x, 1)].sum(0) - values[np.isclose(x, 0)].sum(0))
    assert abs(gaps[1]) < 1e-14 < 0.1 < gaps[0]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (fx.Periodic(on_side(0, 1), lambda x: (0, x[1] ** 2)), r"degree of freedom to \(0, 0\.\d+"),
        (fx.Periodic(on_side(0, 1), lambda x: (0, x[1] / 2)), "make the meshes of the two sides"),
        (fx.Periodic(on_side(0, 1), lambda x: (0, 1 * (x[1] > 0.5))), "facet's centre"),
        (fx.Periodic(on_side(0, 2), ALONG_X.to), "marks no degree of freedom"),
        (fx.Periodic(lambda x: x[0], ALONG_X.to), "one boolean for each point"),
        (fx.Periodic(on_side(0, 1), lambda x: x[0] - 1), "partners' coordinates"),
        (fx.Periodic(on_side(0, 1), lambda x: x * np.nan), "NaN"),
        (fx.Periodic(ALONG_X.where, ALONG_X.to, space="V"), "space= is not"),
    ],
)
def test_periodic_conditions_that_do_not_fit_are_refused_on_every_rank(condition, message):
    case, _, _ = reaction(mesh.create_unit_square(WORLD, 4, 4))
    case.bcs = [condition]
    with pytest.raises(fx.Error, match=message):
        case.problem()


def test_a_discontinuous_space_cannot_be_periodic():
    case, _, _ = reaction(mesh.create_unit_square(WORLD, 2, 2), ("DG", 1))
    case.bcs = [ALONG_X]
    with pytest.raises(fx.Error, match="need continuous elements"):
        case.problem()
