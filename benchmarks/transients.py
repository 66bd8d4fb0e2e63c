"""The problems in time that ``in_time.py`` measures."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fxprecond as fx
from problems import opus


class Case(NamedTuple):
    problem: fx.Problem
    duration: float
    max_frequency: float


def plume(cells: int = 50) -> Case:
    """Advection and diffusion in a channel, from a source and from the inlet's value."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1]], [3 * cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    nu, speed, source, inlet = (fem.Constant(domain, 1.0) for _ in range(4))
    a = nu * ufl.inner(ufl.grad(u), ufl.grad(v)) + speed * 4 * x[1] * (1 - x[1]) * u.dx(0) * v
    spot = 16 * ufl.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2))
    problem = fx.from_forms(
        a * ufl.dx,
        source * spot * v * ufl.dx,
        [fem.dirichletbc(inlet, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)],
        parameters={
            nu: fx.Parameter("nu", 0.01, 0.3, scale="log"),
            speed: fx.Parameter("speed", 0.2, 2),
        },
        outputs={"downstream": ufl.exp(-20 * (x[0] - 2.5) ** 2) * v * ufl.dx},
        time_derivatives={1: u * v * ufl.dx},
        inputs={source: "source", inlet: "inlet"},
    )
    return Case(problem, 10, 3)


def board(size: int = 20) -> Case:
    """OPUS, with the powers of its two components as inputs."""
    return Case(opus.build(size, in_time=True), 1000, 0.1)


def beam(cells: int = 10) -> Case:
    """A cantilever of two materials, with under 0.2% of critical damping in its first mode."""
    corners, kind = [[0, 0], [8, 1]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [8 * cells, cells], kind)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    modulus, damping, force = (fem.Constant(domain, 1.0) for _ in range(3))
    elastic = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v) / 2
    tip = ufl.exp(-4 * (x[0] - 8) ** 2)
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    problem = fx.from_forms(
        ufl.conditional(x[0] < 4, 1, modulus) * elastic * ufl.dx,
        force * tip * (0.3 * v[0] + v[1]) * ufl.dx,
        [fem.dirichletbc(np.zeros(2), wall, V)],
        parameters={
            modulus: fx.Parameter("modulus", 0.3, 3, scale="log"),
            damping: fx.Parameter("damping", 0.005, 0.1, scale="log"),
        },
        outputs={"deflection": tip * v[1] * ufl.dx},
        time_derivatives={1: damping * elastic * ufl.dx, 2: ufl.inner(u, v) * ufl.dx},
        inputs={force: "force"},
    )
    return Case(problem, 400, 0.25)
