"""Advection and diffusion beside a wall whose temperature is a parameter.

``tests/release/wall-0.1.0.npz`` is a model of this very problem, so do not change it.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx


def build():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 5)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    nu, wall = (fem.Constant(domain, default_scalar_type(1)) for _ in range(2))
    a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0), v)) * ufl.dx
    L = ufl.conj(v) * ufl.dx
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) & (x[1] > 0.1))
    return fx.from_forms(
        a,
        L,
        [fem.dirichletbc(wall, bottom, V), fem.dirichletbc(default_scalar_type(0.5), inlet, V)],
        parameters={nu: fx.Parameter("nu", 0.05, 1, "log"), wall: fx.Parameter("wall", 1, 3)},
        outputs={"mean": L, "scaled": nu * L},
    )
