"""The stiffest cantilever of a given weight, by gradients of a reduced model.

    python demos/optimise_shape.py [--cells 8]

A plate in plane stress is clamped at one end and loaded at the other. Its depth is piecewise
linear, with a parameter at each of four stations. SLSQP minimises the compliance at a fixed area.
For a slender beam the best depth grows as the root of the distance from the load, and brings the
compliance down to 16/27 = 0.593 of the uniform beam's.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=8, help="through the depth; an even number")
cells = parser.parse_args().cells

# The mesh is the uniform beam. The forms say nothing of the shape.
LENGTH, STATIONS = 12.0, [0.0, 6.0, 10.0, 12.0]
domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, -0.5), (LENGTH, 0.5)], [6 * cells, cells])
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = 2 * ufl.sym(ufl.grad(u)) + 6 / 7 * ufl.div(u) * ufl.Identity(2)
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
depths = fem.Constant(domain, np.ones(len(STATIONS), default_scalar_type))
a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
L = ufl.inner(-1 / depths[len(STATIONS) - 1], v[1]) * ds(1)  # a unit force
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

# Each depth scales a field: the height above the axis, times that station's hat function.
motions = [fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,)))) for _ in STATIONS]
for motion, hat in zip(motions, np.eye(len(STATIONS)), strict=True):
    motion.interpolate(lambda x, hat=hat: [0 * x[0], x[1] * np.interp(x[0], STATIONS, hat)])
ranges = {"root": (1, 1.7), "middle": (0.8, 1.3), "outer": (0.5, 1), "tip": (0.2, 1)}
problem = fx.from_forms(
    a,
    L,
    bcs=[fem.dirichletbc(np.zeros(2, default_scalar_type), root, V)],
    parameters={depths: [fx.Parameter(name, *ends) for name, ends in ranges.items()]},
    outputs={"compliance": L, "area": 1 * ufl.dx(domain)},
    product=a,
    displacement=sum((depths[i] - 1) * motion for i, motion in enumerate(motions)),
    interpolation_tol=1e-4,
)
rom = fx.reduce(problem, tol=1e-2)


def point(x):
    return dict(zip(ranges, x, strict=True))


def relative(name):
    """An output over the uniform beam's, and its gradient."""
    unit = rom.solve(uniform).outputs[name].real
    return (
        lambda x: rom.solve(point(x)).outputs[name].real / unit,
        lambda x: np.real(list(rom.gradient(point(x))[name].values())) / unit,
    )


uniform = point(np.ones(len(STATIONS)))
(compliance, compliance_gradient), (area, area_gradient) = map(relative, ("compliance", "area"))
result = scipy.optimize.minimize(
    compliance,
    np.ones(len(STATIONS)),
    jac=compliance_gradient,
    bounds=list(ranges.values()),
    constraints={"type": "eq", "fun": lambda x: area(x) - 1, "jac": area_gradient},
    method="SLSQP",
)
best = point(result.x)
before, after = (problem.evaluate(problem.solve(p), p)["compliance"].real for p in (uniform, best))

figure, axes = plt.subplots(2, sharex=True, figsize=(9, 3.6), layout="constrained")
for ax, design, title in zip(axes, (uniform, best), ("uniform", "optimised"), strict=True):
    fx.plot.field(rom.reconstruct(design), ax=ax, label="deflection")
    ax.set(title=title, ylim=(-0.9, 0.9))

if domain.comm.rank == 0:
    terms = len(problem.operator.terms)
    print(f"{problem.size:,} unknowns, {terms} affine terms, {rom.size} basis vectors.")
    print(f"{result.message}, after {result.nit} iterations.")
    print("Depths:", ", ".join(f"{name} {depth:.3f}" for name, depth in best.items()))
    print(
        f"Compliance ÷ the uniform beam's: model {result.fun:.4f} full solves {after / before:.4f}"
    )
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/optimise_shape.png", dpi=120)
    print("Wrote output/optimise_shape.png")
