"""A problem whose models of format 2 are stored for the tests, so do not change it."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx


def build(*, in_time):
    """A slab with a heater and a hot wall. In time, those two are inputs, and it starts at 293."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 5)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    nu, wall, power = (fem.Constant(domain, default_scalar_type(1)) for _ in range(3))
    a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0), v)) * ufl.dx
    mean, mass = ufl.conj(v) * ufl.dx, ufl.inner(u, v) * ufl.dx
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1], 0))
    ranges = {nu: fx.Parameter("nu", 0.05, 1, "log")}
    options = {"time_derivatives": {1: mass}, "inputs": {wall: "wall", power: "power"}}
    if not in_time:
        ranges |= {wall: fx.Parameter("wall", 290, 300), power: fx.Parameter("power", 1, 30)}
    return fx.from_forms(
        a,
        power * mean,
        [fem.dirichletbc(wall, dofs, V)],
        parameters=ranges,
        outputs={"mean": mean, "square": mass},
        **(options | {"initial": 293.0} if in_time else {}),
    )
