"""The lightest arm whose natural frequencies keep clear of a motor's.

    python demos/tune_frequencies.py [--cells 4]

A steel arm in plane stress is clamped at one end, and carries a weight at the other. A motor shakes
it at 700 Hz and at three times that. The arm's depth and the weight are to be chosen so that every
natural frequency is 15% away from both. The designs that do so lie in separate islands, so a
descent would not find the best: the reduced model tries a whole grid.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=4, help="through the depth")
cells = parser.parse_args().cells

LENGTH, DEPTH, THICKNESS = 0.6, 0.06, 0.02  # m
YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
MOTOR, CLEARANCE = np.array([700.0, 2100.0]), 0.15

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (LENGTH, DEPTH)], [10 * cells, cells])
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
depth, weight = (fem.Constant(domain, default_scalar_type(1)) for _ in range(2))
stress = (1 - POISSON) * ufl.sym(ufl.grad(u)) + POISSON * ufl.div(u) * ufl.Identity(2)
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
problem = fx.from_eigenproblem(
    YOUNG / (1 - POISSON**2) * ufl.inner(stress, ufl.grad(v)) * ufl.dx,
    DENSITY * ufl.inner(u, v) * ufl.dx + weight / (depth * THICKNESS) * ufl.inner(u, v) * ds(1),
    [fem.dirichletbc(np.zeros(2, default_scalar_type), root, V)],
    parameters={depth: fx.Parameter("depth", 0.03, 0.09), weight: fx.Parameter("weight", 0.2, 3)},
    displacement=ufl.as_vector([0, (depth / DEPTH - 1) * ufl.SpatialCoordinate(domain)[1]]),
    count=6,
)
rom = fx.reduce(problem, tol=1e-4, training=200)


def clearance(eigenvalues):
    hertz = np.sqrt(eigenvalues) / (2 * np.pi)
    return abs(hertz[..., None] / MOTOR - 1).min(axis=(-2, -1))


depths, weights = np.meshgrid(np.linspace(0.03, 0.09, 61), np.linspace(0.2, 3, 29))
clear = clearance(rom.solve({"depth": depths.ravel(), "weight": weights.ravel()}).eigenvalues)
masses = (DENSITY * LENGTH * THICKNESS * depths + weights).ravel()
place = np.argmin(np.where(clear >= CLEARANCE, masses, np.inf))
best = {"depth": depths.flat[place], "weight": weights.flat[place]}
confirmed = clearance(problem.solve(best)[0])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fx.plot.eigenvalues(rom, "depth", at=best, hertz=True, ax=left)
for hertz in MOTOR:
    left.axhspan(hertz * (1 - CLEARANCE), hertz * (1 + CLEARANCE), color="0.85", zorder=0)
left.axvline(best["depth"], color="black", linestyle=":")
left.set_ylim(0, 4000)
levels = [0, 5, 10, 15, 20, 25]
shades = right.contourf(depths, weights, 100 * clear.reshape(depths.shape), levels, extend="max")
right.plot(*best.values(), "r*", markersize=14, clip_on=False)
right.set(xlabel="depth (m)", ylabel="weight (kg)", title="Distance from the motor (%)")
figure.colorbar(shades)

if domain.comm.rank == 0:
    print(f"{problem.size:,} unknowns, {rom.size} basis vectors, {len(clear):,} designs.")
    print(f"Lightest: depth {best['depth']:.3f} m, weight {best['weight']:.1f} kg.")
    print(f"Clearance: model {clear[place]:.5f} full solve {confirmed:.5f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tune_frequencies.png", dpi=100)
    print("Wrote output/tune_frequencies.png")
