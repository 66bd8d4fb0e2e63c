"""A rubber mount that is pressed, pulled and sheared: its force, and the stress in its middle.

    python demos/rubber_mount.py [--size 12] [--tol 1e-3] [--output output]

A waisted block, 40 mm wide and 30 mm high, is bonded to two plates. The upper plate moves. In plane
strain, the rubber is neo-Hookean, with a shear modulus μ of 0.8 MPa and a bulk modulus κ:

    ψ = μ/2 (J^(−2/3) tr C − 3) + κ/2 (J − 1)².

Lengths are in mm, so the force is in N for each mm of depth.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Find the force of a rubber mount.")
parser.add_argument("--size", type=int, default=12, help="cells across the mount")
parser.add_argument("--tol", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
comm = MPI.COMM_WORLD

WIDTH, HEIGHT, MU = 40, 30, 0.8
corners, cells = [(-WIDTH / 2, 0), (WIDTH / 2, HEIGHT)], [arguments.size] * 2
domain = mesh.create_rectangle(comm, corners, cells, mesh.CellType.quadrilateral)
domain.geometry.x[:, 0] *= 1 - 0.3 * np.sin(np.pi * domain.geometry.x[:, 1] / HEIGHT)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, dx = fem.Function(V), ufl.dx(degree=4)
bulk, plate = fem.Constant(domain, 10.0), fem.Constant(domain, (0.0, 0.0))
bottom, top = (
    fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y)) for y in (0, HEIGHT)
)

F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
J = ufl.det(F)
psi = MU / 2 * (J ** (-2 / 3) * (ufl.inner(F, F) + 1) - 3) + bulk / 2 * (J - 1) ** 2
piola = ufl.diff(psi, F)
left_stretch = ufl.as_matrix([[*(F * F.T)[0, :], 0], [*(F * F.T)[1, :], 0], [0, 0, 1]])
deviator = MU * J ** (-5 / 3) * ufl.dev(left_stretch)
upward = ufl.as_vector([0, ufl.SpatialCoordinate(domain)[1] / HEIGHT])

problem = fx.from_residual(
    ufl.inner(piola, ufl.grad(ufl.TestFunction(V))) * dx,
    u,
    [fem.dirichletbc(np.zeros(2), bottom, V), fem.dirichletbc(plate, top, V)],
    parameters={
        plate: [fx.Parameter("shear", 0, 10), fx.Parameter("lift", -4, 12)],
        bulk: fx.Parameter("bulk", 5, 20),
    },
    outputs={
        "force": ufl.inner(piola, ufl.grad(upward)) * dx,  # the work in moving the plate up
        "von Mises": fx.At([0.1, 15.1], ufl.sqrt(1.5 * ufl.inner(deviator, deviator))),
    },
)
rom = fx.reduce(problem, arguments.tol)

point = {"shear": 8, "lift": 10, "bulk": 12}
answer, true = rom.solve(point), problem.evaluate(problem.solve(point), point)
stiffness = rom.gradient(point | {"shear": 0, "lift": 0})["force"]["lift"]

# The picture shows the mesh where the rubber has gone.
moved = rom.reconstruct(point)
nodes = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
nodes.interpolate(moved)
domain.geometry.x[domain.geometry.dofmaps[0], :2] += nodes.x.array.reshape(-1, 2)[
    nodes.function_space.dofmap.list
]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
fx.plot.field(moved, label="displacement (mm)", ax=left)
fx.plot.output(rom, "force", "lift", at=point, ax=right)
if comm.rank == 0:
    print(rom)
    for name, value in answer.outputs.items():
        print(f"{name}: {value:.5f} ± {answer.output_errors[name]:.1e}, in full {true[name]:.5f}")
    print(f"stiffness at rest: {stiffness:.3f} N/mm²")
    figure.savefig(arguments.output / "rubber_mount.png", dpi=110)
