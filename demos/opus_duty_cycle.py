"""OPUS in time: two components that take turns, under any duty cycle.

    mpirun -n 2 python demos/opus_duty_cycle.py [--size 10] [--tol 1e-2] [--output output]

The temperature of the circuit board of demos/opus.py now solves

    ρC ∂T/∂t − ∇·(κ ∇T) + ρC v·∇T = lower(t) Q₁ + upper(t) Q₂.

The heat capacities ρC are 2.0 MJ/(m³ K) for the board, 1.6 MJ/(m³ K) for the components and
1.1 kJ/(m³ K) for the air. The benchmark is steady, so the first two are our choice.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import fxprecond as fx
from fxprecond.problems import opus

parser = argparse.ArgumentParser(description="Reduce OPUS in time, and run duty cycles.")
parser.add_argument("--size", type=int, default=10, help="cells to a centimetre of the board")
parser.add_argument("--tol", type=float, default=1e-2, help="the relative error to reach")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


# One model serves every design and every signal that lasts up to 1,000 s and has little above
# 0.1 Hz. No signal is given to the build.

problem = opus.build(arguments.size, in_time=True)
say(problem)
rom = fx.reduce(problem, arguments.tol, duration=1000, max_frequency=0.1)
rom.save(arguments.output / "opus_in_time.npz")
say(rom)

# The lower component works for 60 s of every 200 s. The upper one then has its turn.

times = np.linspace(0, 1000, 1001)
point = {"e": 0.015, "r": 10.0, "kappa_ic": 2.0, "D": 1.5e-3}


def duty_cycle(seconds):
    phase = times % 200
    return {"lower": 1.0 * (phase < 60), "upper": 1.0 * ((phase >= 60) & (phase < 60 + seconds))}


run = rom.simulate(point, times, duty_cycle(80))
full = problem.simulate(point, times, duty_cycle(80))
error = abs(run.outputs["component_rise"] - full.outputs["component_rise"]).max()
say(f"Peak of the upper component: {opus.AMBIENT + run.outputs['component_rise'].max():.2f} K")
band = run.output_errors["component_rise"].max()
say(f"Its greatest error: {error:.2g} K, estimated {band:.2g} K")

# How long may its turn be, if it must stay under 350 K? A row of samples is a run.

turns = np.arange(20, 141, 2)
began = time.perf_counter()
runs = rom.simulate(point, times, duty_cycle(turns[:, None]))
peaks = opus.AMBIENT + runs.outputs["component_rise"].max(axis=1)
say(f"Ran {len(turns)} duty cycles in {time.perf_counter() - began:.2f} s")
say(f"Longest turn under 350 K: {turns[peaks < 350].max()} s")

figure, axes = plt.subplot_mosaic("ff;ob", figsize=(11, 6.4), height_ratios=(1, 2.6))
figure.set_layout_engine("constrained")
fx.plot.field(
    run.reconstruct(940),
    warp=lambda x: 1e3 * np.array([x[1], opus.physical_x(x[0], point["e"])]),
    label="K",
    ax=axes["f"],
).set(title="Rise of the temperature at 940 s", xlabel="along the air flow (mm)", ylabel="mm")
fx.plot.time_series(run, "component_rise", full=full, ax=axes["o"]).set(xlabel="time (s)")
response = rom.frequency_response(point, np.geomspace(1e-4, 0.1, 200))
fx.plot.bode(response, "component_rise", ax=axes["b"])
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(arguments.output / "opus_duty_cycle.png", dpi=130)
