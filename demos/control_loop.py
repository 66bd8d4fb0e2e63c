"""A control loop, written in C, around an exported thermal model.

    python demos/control_loop.py [--size 40] [--output output]

A metal plate of 20 cm × 10 cm × 5 mm has a heater at one end, and loses heat to the air. Its rise T
over the air's temperature solves

    ρC d ∂T/∂t − ∇·(κ d ∇T) + h T = heater(t) Q₁ − load(t) Q₂,

where Q₁ and Q₂ each integrate to 1. After ten minutes a cold workpiece draws 30 W near the other
end. The controller, in control_loop.c, is to hold the centre at 40 K. It needs no Python.
"""

import argparse
import subprocess
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description="Close a control loop around an exported model.")
parser.add_argument("--size", type=int, default=40, help="cells across the plate")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
folder, comm = arguments.output.resolve(), MPI.COMM_WORLD
folder.mkdir(parents=True, exist_ok=True)

domain = mesh.create_rectangle(comm, [[0, 0], [0.2, 0.1]], [2 * arguments.size, arguments.size])
V = fem.functionspace(domain, ("Lagrange", 1))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
kappa, h, heater, load = (fem.Constant(domain, 1.0) for _ in range(4))


def spot(a, b, radius=0.015):
    return ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2) / (np.pi * radius**2)


problem = fx.from_forms(
    (kappa * 0.005 * ufl.inner(ufl.grad(T), ufl.grad(v)) + h * T * v) * ufl.dx,
    (heater * spot(0.04, 0.05) - load * spot(0.16, 0.04)) * v * ufl.dx,
    [],
    parameters={kappa: fx.Parameter("kappa", 100, 400), h: fx.Parameter("h", 10, 100, "log")},
    outputs={"centre": fx.At([0.1, 0.05])},
    time_derivatives={1: 2.4e6 * 0.005 * T * v * ufl.dx},
    inputs={heater: "heater", load: "load"},
)
rom = fx.reduce(problem, 1e-3, duration=1200, max_frequency=0.1, training=200, checks=5)

# The model leaves Python here. rom.export("plate.fmu") would take it to Simulink or Modelica.

point, log = {"kappa": 200.0, "h": 50.0}, None
if comm.rank == 0:
    print(rom)
    source, *_ = rom.export(folder / "plate.c")
    controller, program = Path(__file__).with_suffix(".c"), folder / "control_loop"
    subprocess.run(["cc", "-I", folder, controller, source, "-lm", "-o", program], check=True)
    log = subprocess.check_output([program, *map(str, point.values())], text=True)
times, power, drawn, centre, band = np.loadtxt(comm.bcast(log).splitlines(), unpack=True)

# The full problem gets the same inputs, each held from one sample to the next.

held = {"heater": np.repeat(power[:-1], 2), "load": np.repeat(drawn[:-1], 2)}
truth = problem.simulate(point, np.repeat(times, 2)[1:-1], held).outputs["centre"][1::2]
error = abs(centre[1:] - truth)

if comm.rank == 0:
    print(f"The centre ends at {centre[-1]:.2f} K, with {power[-1]:.1f} W")
    print(f"Its greatest error: {error.max():.2g} K, estimated {band.max():.2g} K")
    figure, (top, middle, bottom) = plt.subplots(3, sharex=True, layout="constrained")
    top.plot(times, centre, label="model in C")
    top.plot(times[1:], truth, "k:", label="full problem")
    top.set_ylabel("centre (K)")
    middle.plot(times, power, label="heater")
    middle.plot(times, drawn, label="load")
    middle.set_ylabel("power (W)")
    bottom.plot(times[1:], error, label="error")
    bottom.plot(times, band, label="its estimate")
    bottom.set(xlabel="time (s)", ylabel="K")
    for axes in top, middle, bottom:
        axes.legend()
    figure.savefig(folder / "control_loop.png", dpi=150)
