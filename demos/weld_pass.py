"""A weld pass: which powers and speeds melt a steel sheet without burning through it?

    python demos/weld_pass.py [--size 20] [--steps 50] [--tol 0.01] [--output output]

A torch moves along a sheet of 60 by 40 by 2 mm, of which we model half. The sheet conducts worse
when it is hot, and radiates from both faces:

    ρ c d ∂T/∂t − ∇·(k(T) d ∇T) + 2 ε σ (T⁴ − T₀⁴) = P exp(−|x − x(t)|² / r²) / (π r²).

The form is that of an ordinary script with implicit Euler steps. It is reduced as it is written.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Map the process window of a weld pass.")
parser.add_argument("--size", type=int, default=20, help="cells across half of the sheet")
parser.add_argument("--steps", type=int, default=50, help="time steps")
parser.add_argument("--tol", type=float, default=0.01, help="the relative error allowed")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)

DURATION, ROOM, RADIUS, THICKNESS, MELTS, BURNS = 5, 293, 4e-3, 2e-3, 1750, 2200
cells = [2 * arguments.size, arguments.size]
domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.06, 0.02)], cells)
V, x, dx = (
    fem.functionspace(domain, ("Lagrange", 1)),
    ufl.SpatialCoordinate(domain),
    ufl.dx(degree=2),
)
T, T_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
t, power, speed = (fem.Constant(domain, 1.0) for _ in range(3))
dt = DURATION / arguments.steps

distance = ((x[0] - 0.01 - 1e-3 * speed * t) ** 2 + x[1] ** 2) / RADIUS**2
torch = power / (np.pi * RADIUS**2) * ufl.exp(-distance)
radiation = 2 * 0.6 * 5.67e-8 * (T**4 - ROOM**4)
F = (THICKNESS * 7850 * 600 * (T - T_old) / dt + radiation - torch) * v * dx
F += THICKNESS * (45 - 0.005 * T) * ufl.dot(ufl.grad(T), ufl.grad(v)) * dx

problem = fx.from_residual(
    F,
    T,
    parameters={power: fx.Parameter("power", 700, 1400), speed: fx.Parameter("speed", 5, 8)},
    outputs={"seam": fx.At([0.025, 0])},
    previous={T_old: T},
    step=dt,
    time=t,
    initial=ROOM,
)
rom = fx.reduce(problem, tol=arguments.tol, duration=DURATION)

# The process window takes 144 passes, which run as one batch.

times = np.linspace(0, DURATION, arguments.steps + 1)
powers, speeds = np.meshgrid(np.linspace(700, 1400, 12), np.linspace(5, 8, 12))
passes = rom.simulate({"power": powers.ravel(), "speed": speeds.ravel()}, times)
peaks = passes.outputs["seam"].max(axis=1).reshape(powers.shape)

point = {"power": 1250, "speed": 6}
run, full = rom.simulate(point, times), problem.simulate(point, times)
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 6), layout="constrained")
fx.plot.field(run.reconstruct(0.8 * DURATION), ax=axes["a"])

if domain.comm.rank == 0:
    print(rom)
    print(f"passes that melt and do not burn: {np.mean((peaks > MELTS) & (peaks < BURNS)):.0%}")
    error, band = abs(run.outputs["seam"] - full.outputs["seam"]), run.output_errors["seam"]
    seam = run.outputs["seam"]
    print(f"one pass starts at {seam[0]:.0f} K, and peaks at {seam.max():.0f} K")
    print(f"its greatest error: {error.max():.1f} K, estimated {band.max():.1f} K")

    axes["a"].set(title="Temperature (K) after 4 s")
    fx.plot.time_series(run, "seam", full=full, ax=axes["b"]).set(xlabel="time (s)", ylabel="K")
    axes["c"].contourf(powers, speeds, peaks, [MELTS, BURNS], colors="0.85")
    axes["c"].clabel(axes["c"].contour(powers, speeds, peaks, colors="k", linewidths=0.7))
    axes["c"].set(title="Peak at the seam (K)", xlabel="power (W)", ylabel="speed (mm/s)")
    figure.savefig(arguments.output / "weld_pass.png", dpi=90)
