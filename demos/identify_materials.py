"""Four conductivities from sixteen noisy thermometers, with their posterior.

    python demos/identify_materials.py [--cells 48] [--samples 100000]

A heated plate of four materials is cooled along its rim. The readings come from a full solve, with
noise. Least squares, with the model's gradients, finds the most likely values. Importance sampling
around them gives the posterior, for a prior that is uniform in the logarithms.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=48, help="along a side; an even number")
parser.add_argument("--samples", type=int, default=100_000, help="of the posterior")
options = parser.parse_args()

TRUTH, LOW, HIGH = {"k0": 0.4, "k1": 2.5, "k2": 1.0, "k3": 5.0}, 0.1, 10
NOISE = 1e-3  # about 2% of a reading

domain = mesh.create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
cells = mesh.locate_entities(domain, 2, lambda x: np.full(x.shape[1], True))
quadrants = (mesh.compute_midpoints(domain, 2, cells)[:, :2] > 0.5) @ np.array([1, 2], np.int32)
tags = mesh.meshtags(domain, 2, cells, quadrants)
kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sensors = [(x, y) for x in (0.15, 0.35, 0.65, 0.85) for y in (0.15, 0.35, 0.65, 0.85)]
materials = {tag: fx.Parameter(name, LOW, HIGH, "log") for tag, name in enumerate(TRUTH)}
problem = fx.from_forms(
    kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 50 * ufl.inner(u, v) * ufl.ds,
    ufl.inner(1, v) * ufl.dx,
    parameters={kappa: fx.Regions(tags, materials)},
    outputs={"T": fx.At(sensors)},
)
rom = fx.reduce(problem, tol=1e-3)

rng, temperature = np.random.default_rng(0), problem.solve(TRUTH)
readings = np.real(list(problem.evaluate(temperature, TRUTH).values()))
readings += NOISE * rng.standard_normal(len(sensors))


def points(logs):
    return dict(zip(TRUTH, np.exp(logs).T, strict=True))


def misfits(logs):
    """In units of the noise: ``(sensors,)``, or ``(samples, sensors)``."""
    return (np.real(list(rom.solve(points(logs)).outputs.values())).T - readings) / NOISE


def jacobian(logs):
    slopes = [list(row.values()) for row in rom.gradient(points(logs)).values()]
    return np.real(slopes) * np.exp(logs) / NOISE


fit = scipy.optimize.least_squares(misfits, np.zeros(4), jacobian, bounds=np.log([LOW, HIGH]))

# The proposal has the fit's covariance, and heavier tails.
proposal = scipy.stats.multivariate_t(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), df=5, seed=rng)
logs = proposal.rvs(options.samples)
logs = logs[((logs > np.log(LOW)) & (logs < np.log(HIGH))).all(axis=1)]
weights = scipy.special.softmax(-(misfits(logs) ** 2).sum(axis=1) / 2 - proposal.logpdf(logs))
lows, highs = np.exp(np.quantile(logs, [0.025, 0.975], 0, weights=weights, method="inverted_cdf"))

figure, axes = plt.subplot_mosaic(
    "Tab;Tcd", figsize=(10, 4), width_ratios=[2, 1, 1], layout="constrained"
)
fx.plot.field(temperature, ax=axes["T"], label="temperature").plot(*np.transpose(sensors), "w+")
if domain.comm.rank == 0:
    print(f"{problem.size:,} unknowns, {rom.size} basis vectors; the fit took {fit.nfev} answers.")
    print(f"{len(logs):,} samples, worth {1 / (weights @ weights):,.0f} independent ones.")
    for i, (name, true) in enumerate(TRUTH.items()):
        print(
            f"{name}: true {true} fit {np.exp(fit.x[i]):.3f} 95% in {lows[i]:.3f} to {highs[i]:.3f}"
        )
        ax, width = axes["abcd"[i]], highs[i] - lows[i]
        bins = np.linspace(lows[i] - width / 2, highs[i] + width / 2, 60)
        ax.hist(np.exp(logs[:, i]), bins, weights=weights)
        ax.axvline(true, color="k", label="true")
        ax.set(xlabel=name, yticks=[])
    axes["a"].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/identify_materials.png", dpi=120)
    print("Wrote output/identify_materials.png")
