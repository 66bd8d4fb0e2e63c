"""Problems of the size and shape that users bring: ``problem(*blocks(100, 4))`` and so on.

Each function returns the forms, the conditions, the parameters and the outputs.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym

import fxprecond as fx

WORLD = MPI.COMM_WORLD


def problem(a, L, bcs, parameters, outputs) -> fx.Problem:
    return fx.from_forms(a, L, bcs, parameters=parameters, outputs=outputs)


def _arguments(domain, element):
    V = fem.functionspace(domain, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def _walls(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(0.0, dofs, V)


def _clamp(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


def _tagged(domain, label):
    """A measure whose cells are tagged by a function of their midpoints."""
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    tags = label(mesh.compute_midpoints(domain, dim, cells).T).astype(np.int32)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, tags))


def blocks(cells, side):
    """The thermal block, with ``side`` × ``side`` conductivities."""
    domain = mesh.create_unit_square(WORLD, cells, cells)
    V, u, v = _arguments(domain, ("Lagrange", 1))
    dx = _tagged(domain, lambda x: np.floor(side * x[0]) * side + np.floor(side * x[1]))
    kappa = [fem.Constant(domain, 1.0) for _ in range(side**2)]
    a = sum(k * dot(grad(u), grad(v)) * dx(i) for i, k in enumerate(kappa))
    ranges = {k: fx.Parameter(f"k{i}", 0.1, 1) for i, k in enumerate(kappa)}
    return a, v * dx, [_walls(V)], ranges, {"mean": v * dx}


def patches(cells):
    """Nine elastic patches with a contrast of 100, and three loads."""
    domain = mesh.create_unit_square(WORLD, cells, cells)
    V, u, v = _arguments(domain, ("Lagrange", 1, (2,)))
    x = ufl.SpatialCoordinate(domain)
    dx = _tagged(domain, lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]))
    young, force = fem.Constant(domain, np.ones(9)), fem.Constant(domain, np.ones(3))
    energy = 0.8 * inner(sym(grad(u)), grad(v)) + 0.6 * div(u) * div(v)
    a = sum(young[i] * energy * dx(i) for i in range(9))
    thirds = [ufl.conditional(abs(3 * x[1] - j - 0.5) < 0.5, 1.0, 0.0) for j in range(3)]
    traction = sum(force[j] * third for j, third in enumerate(thirds))
    L = traction * ufl.conditional(x[0] > 0.999, v[0], 0.0) * ufl.ds
    ranges = {
        young: [*(fx.Parameter(f"E{i}", 1, 100) for i in range(8)), 1.0],
        force: [fx.Parameter(f"F{j}", -1, 1) for j in range(3)],
    }
    return a, L, [_clamp(V)], ranges, {"work": L}


def cavity(cells, top=26):
    """An undamped room, with about 50 resonances up to the wavenumber 26."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1.13, 0.79]], [cells, cells])
    _, u, v = _arguments(domain, ("Lagrange", 2))
    x, k = ufl.SpatialCoordinate(domain), fem.Constant(domain, 1.0)
    a = (dot(grad(u), grad(v)) - k**2 * u * v) * ufl.dx
    L = ufl.exp(-300 * ((x[0] - 0.13) ** 2 + (x[1] - 0.07) ** 2)) * v * ufl.dx
    return a, L, [], {k: fx.Parameter("k", 1, top)}, {"wall": x[0] * x[1] * v * ufl.ds}


def cube(cells):
    """Advection and diffusion in 3D, in a wind of any direction."""
    domain = mesh.create_unit_cube(WORLD, cells, cells, cells)
    V, u, v = _arguments(domain, ("Lagrange", 1))
    nu, turn, tilt = (fem.Constant(domain, 1.0) for _ in range(3))
    level = ufl.cos(tilt)
    wind = ufl.as_vector([level * ufl.cos(turn), level * ufl.sin(turn), ufl.sin(tilt)])
    a = (nu * dot(grad(u), grad(v)) + dot(wind, grad(u)) * v) * ufl.dx
    ranges = {
        nu: fx.Parameter("nu", 0.02, 0.2, scale="log"),
        turn: fx.Parameter("turn", 0, np.pi),
        tilt: fx.Parameter("tilt", 0, np.pi / 2),
    }
    return a, v * ufl.dx, [_walls(V)], ranges, {"mean": v * ufl.dx}


def bracket(cells):
    """An elastic block of three materials, under an oblique load."""
    shape = [3 * cells, cells, cells]
    domain = mesh.create_box(WORLD, [[0, 0, 0], [3, 1, 1]], shape, mesh.CellType.hexahedron)
    V, u, v = _arguments(domain, ("Lagrange", 1, (3,)))

    def material(x):
        in_core = (abs(x[1] - 0.5) < 0.25) & (abs(x[2] - 0.5) < 0.25)
        return np.where(in_core, 0, np.where(x[0] < 1.5, 1, 2))

    dx = _tagged(domain, material)
    near, far, nu, angle = (fem.Constant(domain, value) for value in (1.0, 1.0, 0.3, 0.0))
    energy = inner(sym(grad(u)), sym(grad(v))) / (1 + nu)
    energy += nu / ((1 + nu) * (1 - 2 * nu)) * div(u) * div(v)
    a = sum(young * energy * dx(i) for i, young in enumerate([1.0, near, far]))
    L = dot(ufl.as_vector([0, ufl.cos(angle), ufl.sin(angle)]), v) * dx
    ranges = {
        near: fx.Parameter("E1", 0.1, 10, scale="log"),
        far: fx.Parameter("E2", 0.1, 10, scale="log"),
        nu: fx.Parameter("nu", 0.2, 0.4),
        angle: fx.Parameter("angle", 0, 1.5),
    }
    return a, L, [_clamp(V)], ranges, {"sag": v[2] * dx}
