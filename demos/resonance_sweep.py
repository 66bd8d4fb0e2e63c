"""A frequency sweep through resonances, beside the classical error estimate.

    python demos/resonance_sweep.py [--cells 40]

An undamped membrane is driven at one spot:  −Δu − k² u = f,  with u = 0 on its rim. The operator
is indefinite, and singular wherever k² is an eigenvalue. The classical bound is the dual norm of
the residual over the inf-sup constant. That constant is seldom known, and goes to zero at each
resonance. With it the bound is far too large, and without it the estimate can be too small. The
preconditioned residual needs no constant.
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
parser.add_argument("--cells", type=int, default=40, help="along the membrane's longer side")
cells = parser.parse_args().cells

# The forms are those of an ordinary DOLFINx script.
domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 0.7)], [cells, round(0.7 * cells)])
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, k = ufl.SpatialCoordinate(domain), fem.Constant(domain, default_scalar_type(1))
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
L = ufl.inner(ufl.exp(-200 * ((x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2)), v) * ufl.dx
domain.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
problem = fx.from_forms(
    a,
    L,
    bcs=[fem.dirichletbc(default_scalar_type(0), rim, V)],
    parameters={k: fx.Parameter("k", 2, 18)},
    outputs={"response": L},
)

# Our model, and the classical one of the same size: Galerkin, with the dual norm of the residual.
rom = fx.reduce(problem, tol=1e-3)
classical = fx.paper.weak_greedy(problem, rom.size, method="standard", training=300)

# The sweep itself takes a fraction of a second. Full solves at fewer points tell the truth.
sweep, truth = {"k": np.linspace(2, 18, 5000)}, {"k": np.linspace(2.01, 17.99, 10 * cells)}
response = rom.solve(sweep).outputs["response"]
ours, theirs = fx.validate(rom, problem, truth), fx.validate(classical, problem, truth)

# A rectangle's eigenvalues are known, and with them the inf-sup constant in the H1 norm.
modes = np.pi * np.arange(1, 12)
eigenvalues = np.add.outer(modes**2, (modes / 0.7) ** 2).reshape(-1, 1)
inf_sup = np.min(abs(eigenvalues - truth["k"] ** 2) / (eigenvalues + 1), axis=0)
effectivities = {
    "preconditioned residual": ours.effectivity,
    "dual norm alone": theirs.effectivity,
    "classical bound": theirs.effectivity / inf_sup,
}

if domain.comm.rank == 0:
    print(f"{problem.size:,} unknowns, {rom.size} basis vectors. Estimate ÷ true error:")
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
    top.semilogy(sweep["k"], abs(response), label="reduced model")
    exact = ours.outputs["response"]
    top.semilogy(truth["k"][::4], abs(exact[::4]), "k.", markersize=3, label="full solves")
    top.set(ylabel="|response|")
    bottom.axhspan(0.5, 2, alpha=0.1, linewidth=0)
    for name, ratios in effectivities.items():
        print(f"  {name}: {ratios.min():.3g} to {ratios.max():.3g}")
        bottom.semilogy(truth["k"], ratios, label=name)
    bottom.set(xlabel="wave number k", ylabel="estimate ÷ true error")
    for ax in (top, bottom):  # above the axes, where no peak can reach
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/resonance_sweep.png", dpi=120)
    print("Wrote output/resonance_sweep.png")
