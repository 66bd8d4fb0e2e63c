"""Flow past a cylinder, with its drag and lift at any Reynolds number from 2 to 40.

    python demos/cylinder_flow.py [--size 40] [--tol 1e-4] [--output output]

This is Schäfer and Turek's channel of 1996, 2.2 by 0.41, with a cylinder of diameter 0.1:

    (u · ∇) u − ν Δu + ∇p = 0,    div u = 0.

The inflow is a parabola of mean speed 0.2. At Re = 20, Nabh found a drag coefficient of 5.579535,
a lift coefficient of 0.010619 and a pressure drop of 0.117520.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Find the drag of a cylinder in a channel.")
parser.add_argument("--size", type=int, default=40, help="cells around the cylinder")
parser.add_argument("--tol", type=float, default=1e-4)
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
comm = MPI.COMM_WORLD

LENGTH, HEIGHT, RADIUS, CENTRE, SPEED = 2.2, 0.41, 0.05, 0.2 + 0.2j, 0.2


def channel(count):
    """Curved triangles, on rings of points in a grid that widens downstream."""
    turn = 2 * np.pi / count
    levels = np.arange(1 + np.log(3) // turn)[:, None]
    rings = CENTRE + RADIUS * np.exp(turn * (levels + 1j * (np.arange(count) + levels / 2)))
    along = np.append(
        np.linspace(0, 0.4, count // 2)[:-1], np.geomspace(0.4, LENGTH, count * 2 // 3)
    )
    grid = (along[:, None] + 1j * np.linspace(0, HEIGHT, count // 2)).ravel()
    outside = abs(grid - CENTRE) > abs(rings[-1, 0] - CENTRE) * (1 + turn / 2)
    points = np.append(rings, grid[outside])
    cells = scipy.spatial.Delaunay(np.c_[points.real, points.imag]).simplices
    cells = cells[cells.max(axis=1) >= count]  # the first ring is the cylinder
    sides = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    edges, which = np.unique(sides, axis=0, return_inverse=True)
    middles, curved = points[edges].mean(axis=1), edges.max(axis=1) < count
    middles[curved] = CENTRE + RADIUS * np.sign(middles[curved] - CENTRE)
    cells, nodes = np.c_[cells, len(points) + which.reshape(-1, 3)], np.append(points, middles)
    mine = slice(None if comm.rank == 0 else 0)
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(comm, cells[mine], shape, np.c_[nodes.real, nodes.imag][mine])


def on_cylinder(x):
    return abs(x[0] + 1j * x[1] - CENTRE) < 1.001 * RADIUS


def is_held(x):
    return on_cylinder(x) | np.isclose(x[0] * x[1] * (HEIGHT - x[1]), 0)


domain = channel(arguments.size)
V, Q = (fem.functionspace(domain, each) for each in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
u, p, inflow = fem.Function(V), fem.Function(Q), fem.Function(V)
inflow.interpolate(
    lambda x: [6 * SPEED * x[1] * (HEIGHT - x[1]) / HEIGHT**2 * (x[0] < 1e-9), 0 * x[0]]
)
reynolds, dx = fem.Constant(domain, 20.0), ufl.dx(degree=4)


def momentum(v):
    viscous = SPEED * 2 * RADIUS / reynolds * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)) * dx


def coefficient(direction):
    """A force is the residual, tested with a function that moves the cylinder alone."""
    motion = fem.Function(V)
    motion.interpolate(lambda x: np.outer(direction, on_cylinder(x)))
    return -1 / (SPEED**2 * RADIUS) * momentum(motion)


problem = fx.from_residual(
    [momentum(ufl.TestFunction(V)), -ufl.TestFunction(Q) * ufl.div(u) * dx],
    [u, p],
    [fem.dirichletbc(inflow, fem.locate_dofs_geometrical(V, is_held))],
    parameters={reynolds: fx.Parameter("Re", 2, 40, scale="log")},
    outputs={
        "drag": coefficient([1.0, 0.0]),
        "lift": coefficient([0.0, 1.0]),
        "pressure": fx.At([[0.15, 0.2], [0.25, 0.2]], p),
    },
)
rom = fx.reduce(problem, arguments.tol)

answer = rom.solve({"Re": 20})
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(10, 6), layout="constrained")
fx.plot.field(rom.reconstruct({"Re": 40}), label="speed", ax=axes["a"]).set_title("Re = 40")
fx.plot.output(rom, "drag", ax=axes["b"])
fx.plot.output(rom, "lift", ax=axes["c"])
if comm.rank == 0:
    print(rom)
    for name in ("drag", "lift"):
        print(f"{name} at Re = 20: {answer.outputs[name]:.6f} ± {answer.output_errors[name]:.0e}")
    print(f"pressure drop: {answer.outputs['pressure[0]'] - answer.outputs['pressure[1]']:.6f}")
    figure.savefig(arguments.output / "cylinder_flow.png", dpi=110)
