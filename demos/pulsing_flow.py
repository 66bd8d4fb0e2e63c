"""Unsteady flow: a pulsing jet enters a channel, and drives an eddy.

    python demos/pulsing_flow.py [--size 8] [--steps 60] [--tol 0.02] [--output output]

The fluid obeys the Navier-Stokes equations, on Taylor and Hood's elements. As in many scripts, the
last step's velocity carries the new one, so that each step is linear:

    (u − u_old) / dt + (u_old·∇) u − ν Δu + ∇p = 0,    ∇·u = 0.

The jet's speed is an input. The model is trained on random signals, and then meets a heartbeat.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import fxprecond as fx

parser = argparse.ArgumentParser(description="Drive a jet with a signal that no training has had.")
parser.add_argument("--size", type=int, default=8, help="cells across the channel")
parser.add_argument("--steps", type=int, default=60, help="time steps")
parser.add_argument("--tol", type=float, default=0.02, help="the relative error allowed")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

DURATION = 6
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (3, 1)], [2 * arguments.size, arguments.size]
)
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
V, x, dt = W.sub(0).collapse()[0], ufl.SpatialCoordinate(domain), DURATION / arguments.steps
w, w_old, jet = fem.Function(W), fem.Function(W), fem.Function(V)
(u, p), (v, q), u_old = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.split(w_old)[0]
nu, speed = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)

F = dot((u - u_old) / dt + grad(u) * u_old, v) + nu * inner(grad(u), grad(v))
F = (F - p * div(v) - q * div(u)) * ufl.dx(degree=4)
closed = fem.locate_dofs_geometrical(
    (W.sub(0), V), lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)
)
profile = ufl.as_vector([16 * ufl.max_value((x[1] - 0.5) * (1 - x[1]), 0), 0])

problem = fx.from_forms(
    *ufl.system(F),
    [fem.dirichletbc(jet, closed, W.sub(0))],
    parameters={nu: fx.Parameter("nu", 0.005, 0.02, scale="log")},
    boundary_values={jet: speed * profile},
    outputs={"backflow": fx.At([0.6, 0.2], -ufl.split(w)[0][0])},
    previous={w_old: w},
    step=dt,
    inputs={speed: fx.Parameter("speed", 0, 1)},
)
rom = fx.reduce(problem, tol=arguments.tol, duration=DURATION, max_frequency=1)

times, point = np.linspace(0, DURATION, arguments.steps + 1), {"nu": 0.006}
beat = {"speed": lambda t: np.sin(np.pi * t / 2) ** 4 * 0.8 + 0.2 * np.tanh(2 * t)}
run, full = rom.simulate(point, times, beat), problem.simulate(point, times, beat)
figure, (upper, lower) = plt.subplots(2, figsize=(8, 5.6), layout="constrained")
fx.plot.field(run.reconstruct(5.4), ax=upper)

if domain.comm.rank == 0:
    print(rom)
    error, band = (
        abs(run.outputs["backflow"] - full.outputs["backflow"]),
        run.output_errors["backflow"],
    )
    print(f"the backflow reaches {run.outputs['backflow'].max():.3f}")
    print(f"its greatest error: {error.max():.2g}, estimated {band.max():.2g}")

    upper.set(title="Speed after the third beat")
    fx.plot.time_series(run, "backflow", full=full, ax=lower)
    figure.savefig(arguments.output / "pulsing_flow.png", dpi=90)
