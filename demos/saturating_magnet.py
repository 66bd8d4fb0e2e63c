"""An electromagnet whose iron saturates: what current gives 1 T in the gap?

    python demos/saturating_magnet.py [--size 4] [--tol 1e-3] [--output output]

A C-shaped yoke, 80 mm square, has a gap of 10 mm in one leg and a coil of 500 turns on the other.
The flux density is B = curl A, and

    −div(ν(|B|) grad A) = J.

In the iron, the reluctivity ν rises from that of a permeability μ to that of air, around a knee.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Find the field in the gap of an electromagnet.")
parser.add_argument("--size", type=int, default=4, help="cells in 5 mm")
parser.add_argument("--tol", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
comm = MPI.COMM_WORLD

AIR, TURNS, BOX = 1 / (4e-7 * np.pi), 500, 0.06
domain = mesh.create_rectangle(comm, [(-BOX, -BOX), (BOX, BOX)], [24 * arguments.size] * 2)
V = fem.functionspace(domain, ("Lagrange", 1))
A, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
current, mu, knee = (fem.Constant(domain, value) for value in (10.0, 2000.0, 3.0))
outside = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x).max(axis=0), BOX))


def box(centre, width, height):
    """1 inside, and 0 outside. The sizes are in mm."""
    inside = ufl.And(abs(1e3 * x[0] - centre) < width / 2, abs(1e3 * x[1]) < height / 2)
    return ufl.conditional(inside, 1.0, 0.0)


iron = box(0, 80, 80) - box(0, 40, 40) - box(30, 20, 10)
winding = TURNS / 3e-4 * (box(-15, 10, 30) - box(-45, 10, 30))  # turns for each m²
B = ufl.as_vector([A.dx(1), -A.dx(0)])
saturation = ufl.dot(B, B) ** 3 / (ufl.dot(B, B) ** 3 + knee**6)
nu = AIR * (1 - iron + iron * (1 / mu + (1 - 1 / mu) * saturation))
dx = ufl.dx(degree=1)

problem = fx.from_residual(
    (nu * ufl.dot(ufl.grad(A), ufl.grad(v)) - current * winding * v) * dx,
    A,
    [fem.dirichletbc(0.0, outside, V)],
    parameters={
        current: fx.Parameter("current", 1, 60),
        mu: fx.Parameter("mu", 500, 5000, scale="log"),
        knee: fx.Parameter("knee", 3, 4),
    },
    outputs={"gap": fx.At([0.0301, 0.0002], abs(B[1])), "linkage": winding * A * dx},
)
rom = fx.reduce(problem, arguments.tol)

# Bisection for 1,000 uncertain irons at once.
irons, low, high = rom.parameters.sample(1000), np.full(1000, 1.0), np.full(1000, 60.0)
for _ in range(12):
    middle = (low + high) / 2
    is_weak = rom.solve(irons | {"current": middle}).outputs["gap"] < 1
    low, high = np.where(is_weak, middle, low), np.where(is_weak, high, middle)

point = {name: column[0] for name, column in irons.items()} | {"current": high[0]}
true = problem.evaluate(problem.solve(point), point)["gap"]
field = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
A.x.array[:] = rom.reconstruct(point).x.array
field.interpolate(fem.Expression(B, field.function_space.element.interpolation_points))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
fx.plot.field(field, label="|B| (T)", ax=left)
fx.plot.output(rom, "gap", "current", ax=right)
if comm.rank == 0:
    print(rom)
    print("current for 1 T, 5% to 95%: {:.1f} to {:.1f} A".format(*np.quantile(high, [0.05, 0.95])))
    print(f"a full solve for the first iron, at its current: {true:.4f} T")
    figure.savefig(arguments.output / "saturating_magnet.png", dpi=110)
