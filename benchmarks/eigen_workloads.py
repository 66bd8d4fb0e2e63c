"""Eigenproblems of the size and shape that users bring: ``fx.from_eigenproblem(**ribbed())``."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym
from workloads import _arguments, _clamp, _tagged, _walls

import fxprecond as fx


def _energy(u, v):
    """For a Young's modulus of about one, and a Poisson's ratio of 0.3."""
    return 0.8 * inner(sym(grad(u)), grad(v)) + 0.6 * div(u) * div(v)


def ribbed(cells=48):
    """A clamped plane frame of six patches, with modes that cross."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 2]], [3 * cells // 2, cells])
    V, u, v = _arguments(domain, ("Lagrange", 1, (2,)))
    dx = _tagged(domain, lambda x: np.floor(x[0]) + 3 * np.floor(x[1]))
    young, heavy = fem.Constant(domain, np.ones(6)), fem.Constant(domain, 1.0)
    moduli = [1.0, *(fx.Parameter(f"E{i}", 0.3, 3, scale="log") for i in range(1, 6))]
    return {
        "a": sum(young[i] * _energy(u, v) * dx(i) for i in range(6)),
        "m": dot(u, v) * dx((0, 1, 2, 3, 4)) + heavy * dot(u, v) * dx(5),
        "bcs": [_clamp(V)],
        "parameters": {young: moduli, heavy: fx.Parameter("heavy", 1, 5)},
    }


def wells(cells=80):
    """Three wells of varying depth. A mode of one well is invisible from the others."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, u, v = _arguments(domain, ("Lagrange", 1))
    x, depth = ufl.SpatialCoordinate(domain), fem.Constant(domain, np.ones(3))
    potential = 9000 - sum(
        depth[i] * ufl.exp(-((x[0] - p) ** 2 + (x[1] - q) ** 2) / 0.01)
        for i, (p, q) in enumerate([(0.25, 0.25), (0.75, 0.3), (0.5, 0.75)])
    )
    ends = [(5000, 8000), (5000, 8000), (1000, 6500)]
    return {
        "a": (dot(grad(u), grad(v)) + potential * u * v) * ufl.dx(degree=4),
        "m": u * v * ufl.dx,
        "bcs": [_walls(V)],
        "parameters": {depth: [fx.Parameter(f"d{i}", *each) for i, each in enumerate(ends)]},
        "count": 3,
    }


def free_body(cells=6):
    """A free bar of steel with an end of another metal, in SI units. Its width varies."""
    corners, shape = [[0, 0, 0], [0.3, 0.1, 0.08]], [3 * cells, cells, cells]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, shape, mesh.CellType.hexahedron)
    _, u, v = _arguments(domain, ("Lagrange", 1, (3,)))
    dx = _tagged(domain, lambda x: x[0] > 0.2)
    young, density, width = (fem.Constant(domain, 1.0) for _ in range(3))
    return {
        "a": 2.1e11 * _energy(u, v) * dx(0) + young * _energy(u, v) * dx(1),
        "m": 7850 * dot(u, v) * dx(0) + density * dot(u, v) * dx(1),
        "parameters": {
            young: fx.Parameter("E", 4e10, 4e11, scale="log"),
            density: fx.Parameter("density", 2000, 9000),
            width: fx.Parameter("width", 0.06, 0.12),
        },
        "displacement": ufl.as_vector([0, (width / 0.1 - 1) * ufl.SpatialCoordinate(domain)[1], 0]),
        "above": 0,
    }


def column(cells=6):
    """A plane column of three materials. A pull on its upper third makes m indefinite."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [18, 1]], [18 * cells, cells])
    V, u, v = _arguments(domain, ("Lagrange", 2, (2,)))
    dx = _tagged(domain, lambda x: np.floor(x[0] / 6))
    young, top = fem.Constant(domain, np.ones(3)), fem.Constant(domain, 1.0)
    moduli = [1.0, *(fx.Parameter(f"E{i}", 0.2, 5, scale="log") for i in (1, 2))]
    return {
        "a": sum(young[i] * _energy(u, v) * dx(i) for i in range(3)),
        "m": dot(u.dx(0), v.dx(0)) * dx((0, 1)) + top * dot(u.dx(0), v.dx(0)) * dx(2),
        "bcs": [_clamp(V)],
        "parameters": {young: moduli, top: fx.Parameter("top", -1, 1)},
        "count": 4,
    }


def part(cells=16):
    """A clamped 3D block, with a core and an outer half whose materials vary."""
    shape = [3 * cells, cells, cells]
    domain = mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], [3, 1, 0.8]], shape, mesh.CellType.hexahedron
    )
    V, u, v = _arguments(domain, ("Lagrange", 1, (3,)))

    def material(x):
        in_core = (abs(x[1] - 0.5) < 0.25) & (abs(x[2] - 0.4) < 0.2)
        return np.where(in_core, 1, np.where(x[0] < 1.5, 0, 2))

    dx = _tagged(domain, material)
    core, outer, heavy = (fem.Constant(domain, 1.0) for _ in range(3))
    return {
        "a": sum(young * _energy(u, v) * dx(i) for i, young in enumerate([1.0, core, outer])),
        "m": dot(u, v) * dx((0, 1)) + heavy * dot(u, v) * dx(2),
        "bcs": [_clamp(V)],
        "parameters": {
            core: fx.Parameter("core", 0.3, 3, scale="log"),
            outer: fx.Parameter("outer", 0.3, 3, scale="log"),
            heavy: fx.Parameter("heavy", 0.5, 3),
        },
    }
