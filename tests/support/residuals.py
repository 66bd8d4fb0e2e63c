"""Small nonlinear scripts, each with DOLFINx's own solver as its truth."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import fxprecond as fx

NEWTON = {
    "snes_rtol": 1e-12,
    "snes_stol": 1e-12,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def newton(F, u, bcs, **options):
    return NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="script_", petsc_options=NEWTON | options
    )


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def radiator(comm=MPI.COMM_WORLD, exponent=4):
    """A plate in kelvin, of two materials, held at one side, that radiates from the others."""
    domain = mesh.create_unit_square(comm, 8, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(domain, ("DG", 0)), name="k")
    wall, emissivity = fem.Constant(domain, 300.0), fem.Constant(domain, 0.5)
    T.x.array[:], k.x.array[:] = 293, 2
    right = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    dx, ds = ufl.dx(degree=2), ufl.ds(degree=3)
    flux = k * (1 + (T - 293) / 50) * ufl.grad(T)
    loss = 5.67e-8 * emissivity * (T**exponent - 293.0**exponent)
    F, bcs = ufl.dot(flux, ufl.grad(v)) * dx + loss * v * ds, [fem.dirichletbc(wall, held, V)]
    outputs = {
        "loss": loss * ds,
        "far": fx.At([[1, 0.5], [0.3, 0.4]]),
        "flux": fx.At([0.7, 0.31], ufl.sqrt(ufl.dot(flux, flux))),
    }
    parameters = {
        wall: fx.Parameter("wall", 295, 330),
        emissivity: fx.Parameter("emissivity", 0.1, 1),
        k: fx.Regions(mesh.meshtags(domain, 2, right, 1), {1: fx.Parameter("k", 1, 10, "log")}),
    }
    problem = fx.from_residual(F, T, bcs, parameters=parameters, outputs=outputs)
    solver = []

    def solve(point):
        wall.value, emissivity.value, k.x.array[right] = (
            point[name] for name in problem.parameters.names
        )
        solver[:] = solver or [newton(F, T, bcs)]
        T.x.array[:] = 293
        solver[0].solve()
        return T

    return SimpleNamespace(problem=problem, solve=solve, loss=loss * ds, T=T, wall=wall)


def rod(cells=24, degree=1, length=1.0):
    """The parts of a problem on an interval: ``u``, ``v``, ``x``, a Constant ``c`` and ``ends``."""
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, length])
    V = fem.functionspace(domain, ("Lagrange", degree))
    ends = [fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, length)]
    return SimpleNamespace(
        domain=domain,
        V=V,
        u=fem.Function(V),
        v=ufl.TestFunction(V),
        x=ufl.SpatialCoordinate(domain)[0],
        c=fem.Constant(domain, default_scalar_type(1)),
        ends=ends,
        held=[fem.dirichletbc(default_scalar_type(0), end, V) for end in ends],
    )
