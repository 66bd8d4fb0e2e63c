"""A struck beam whose stiffness and damping are uncertain.

    python demos/struck_beam.py [--size 4] [--samples 1000] [--output output]

A steel cantilever, 400 by 20 by 20 mm, is hit at its tip by a hammer. In plane stress,

    ρ ∂²u/∂t² + β K ∂u/∂t + K u = F(t) f.

Its root is a bolted joint, whose modulus is known only roughly, as is the damping β. How far does
the tip swing, and how long does it ring?
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Strike a beam of uncertain stiffness and damping.")
parser.add_argument("--size", type=int, default=4, help="cells across the beam")
parser.add_argument("--samples", type=int, default=1000, help="random beams")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
comm = MPI.COMM_WORLD

LENGTH, SIDE, JOINT, STEEL, POISSON, DENSITY = 0.4, 0.02, 0.04, 210e9, 0.3, 7850
cells, kind = [20 * arguments.size, arguments.size], mesh.CellType.quadrilateral
domain = mesh.create_rectangle(comm, [(0, 0), (LENGTH, SIDE)], cells, kind)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(tip), 1))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
joint, beta, force = (fem.Constant(domain, default_scalar_type(1)) for _ in range(3))

strain = ufl.sym(ufl.grad(u))
stress = ((1 - POISSON) * strain + POISSON * ufl.div(u) * ufl.Identity(2)) / (1 - POISSON**2)
modulus = STEEL * ufl.conditional(ufl.real(x[0]) < JOINT, joint, 1)
stiffness = SIDE * modulus * ufl.inner(stress, ufl.grad(v)) * ufl.dx

problem = fx.from_forms(
    stiffness,
    ufl.inner(force / SIDE, v[1]) * ds(1),
    [fem.dirichletbc(np.zeros(2, default_scalar_type), root, V)],
    parameters={
        joint: fx.Parameter("joint", 0.3, 1),
        beta: fx.Parameter("beta", 1e-5, 1e-4, scale="log"),
    },
    outputs={"tip": 1e3 * v[1] / SIDE * ds(1)},  # in mm
    time_derivatives={1: beta * stiffness, 2: SIDE * DENSITY * ufl.inner(u, v) * ufl.dx},
    inputs={force: "force"},
)
rom = fx.reduce(problem, tol=1e-4, duration=0.1, max_frequency=3000)

# The blow is 500 N for 1 ms. Every rank answers for all the samples: they take seconds.

times = np.linspace(0, 0.1, 2001)
blow = {"force": 500 * np.sin(np.pi * times / 1e-3) * (times < 1e-3)}
swings = rom.simulate(rom.parameters.sample(arguments.samples), times, blow).outputs["tip"]
peaks, late = abs(swings).max(axis=1), abs(swings[:, times > 0.08]).max(axis=1)

point = {"joint": 0.6, "beta": 2e-5}
run, full = rom.simulate(point, times, blow), problem.simulate(point, times, blow)
poles = np.linalg.eigvals(rom.state_space(point).A)

if comm.rank == 0:
    print(rom)
    print("peak swing, 5% to 95%: {:.3f} to {:.3f} mm".format(*np.quantile(peaks, [0.05, 0.95])))
    print(f"share that still swings 0.5 mm after 80 ms: {np.mean(late > 0.5):.2f}")
    print(f"first natural frequency of one beam: {abs(poles).min() / (2 * np.pi):.2f} Hz")
    error = abs(run.outputs["tip"] - full.outputs["tip"]).max()
    print(f"its greatest error: {error:.1e} mm, estimated {run.output_errors['tip'].max():.1e} mm")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    envelope = np.quantile(swings, [0.05, 0.95], axis=0)
    left.fill_between(times, *envelope, color="0.85", label="5% to 95% of the beams")
    fx.plot.time_series(run, "tip", ax=left).set(xlabel="time (s)", ylabel="tip (mm)")
    fx.plot.bode(rom.frequency_response(point, np.geomspace(10, 3000, 1500)), "tip", ax=right)
    figure.savefig(arguments.output / "struck_beam.png", dpi=130)
