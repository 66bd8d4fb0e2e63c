"""The default norm of several fields, whatever their units."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import fxprecond as fx
from support.cases import Case, constant, random_points


def coupled(coupling, unit):
    """A temperature, and a vector field that it drives, which is measured in its own ``unit``."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, T), (v, s), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    stiffness, biot = constant(domain), constant(domain)
    elastic = (stiffness * inner(grad(u), grad(v)) + inner(u, v)) / constant(domain, unit)
    a = (elastic + inner(grad(T), grad(s)) - constant(domain, coupling) * inner(T * x, v)) * dx
    parameters = {
        stiffness: fx.Parameter("stiffness", 0.01, 1, "log"),
        biot: fx.Parameter("biot", 0.1, 10, "log"),
    }
    return Case(a + biot * inner(T, s) * ds, inner(1, s) * dx, [], parameters)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_each_field_is_accurate(unit):
    case = coupled(1, unit)
    problem = case.problem()
    assert "the norm weights the fields by" in repr(problem)
    rom = fx.reduce(problem, 1e-4, training=100)
    for point in random_points(problem, 3):
        pair = (rom.reconstruct(point), case.direct(point))
        for index in (0, 1):
            found, expected = (each.sub(index).collapse().x.array for each in pair)
            assert abs(found - expected).max() < 1e-2 * abs(expected).max()


@pytest.mark.parametrize("coupling", [1, 0])
def test_a_field_of_like_size_or_none_gets_no_weight(coupling):
    assert coupled(coupling, 1).problem().notes == ()


def test_a_field_that_is_round_off_gets_no_weight():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 17)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )
    (T, flux), (s, q), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain)
    a = (k * inner(grad(T), grad(s)) + inner(T, s) + inner(flux - T.dx(0), q)) * dx
    problem = fx.from_forms(a, inner(0.3, s) * dx, parameters={k: fx.Parameter("k", 1, 2)})
    assert 0 < np.abs(problem.solve({"k": 1.3}).sub(1).collapse().x.array).max() < 1e-10
    assert problem.notes == ()


def test_outputs_that_cannot_be_meant():
    case = coupled(1, 1)
    W = case.L.arguments()[0].ufl_function_space()
    T = ufl.TrialFunctions(W)[1]
    with pytest.raises(fx.Error, match="in place of the solution"):
        case.problem(outputs={"mean": fem.Function(W)[2] * dx})
    with pytest.warns(UserWarning, match="'nothing' is always zero"):
        case.problem(outputs={"nothing": constant(W.mesh, 0) * T * dx})
