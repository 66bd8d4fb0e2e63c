# # Converting a script with a time loop
#
# A steel plate at room temperature is heated at one spot, and one of its edges touches an oven:
#
#     ρC ∂u/∂t − ∇·(κ ∇u) + h (u − 293) = P(t) q(x),   u = T(t) at the left edge,   u(0) = 293.
#
# The script steps through time for one κ, one h and one pair of signals P and T. We take its forms
# apart from its time step, and get a model for all of them. Run it with `python`, or with `mpirun`.

# ## The script as it was

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import fxprecond as fx

comm = MPI.COMM_WORLD
domain = mesh.create_rectangle(comm, [(0, 0), (0.1, 0.05)], [32, 16])
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
kappa, h, power, oven = (fem.Constant(domain, default_scalar_type(c)) for c in (40, 5e3, 0, 293))
spot = 1e7 * ufl.exp(-((x[0] - 0.07) ** 2 + (x[1] - 0.02) ** 2) / 0.01**2)
bcs = [fem.dirichletbc(oven, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

m = 3.6e6 * ufl.inner(u, v) * ufl.dx
a = (kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + h * ufl.inner(u, v)) * ufl.dx
L = ufl.inner(power * spot + h * 293, v) * ufl.dx
mean = v / (0.1 * 0.05) * ufl.dx

times, dt = np.linspace(0, 600, 301, retstep=True)
signals = {"power": np.sin(np.pi * times / 150) ** 2, "oven": 293 + np.minimum(times / 4, 50)}

old = fem.Function(V)
old.x.array[:] = 293
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
step = LinearProblem(
    m + dt * a,
    ufl.action(m, old) + dt * L,
    bcs=bcs,
    petsc_options_prefix="plate_",
    petsc_options=options,
)
measure, stepped = fem.form(ufl.action(mean, old)), [293.0]
for power.value, oven.value in zip(signals["power"][1:], signals["oven"][1:], strict=True):
    old.x.array[:] = step.solve().x.array
    stepped.append(comm.allreduce(fem.assemble_scalar(measure)).real)

# ## The conversion
#
# Give the forms as they were before the time step went in: m(u', v) + a(u, v) = L(v). What the loop
# set at each step is an input. The model must serve runs of up to 600 s, and signals that change
# within about 10 s.

problem = fx.from_forms(
    a,
    L,
    bcs,
    parameters={kappa: fx.Parameter("kappa", 15, 60), h: fx.Parameter("h", 1e3, 2e4, scale="log")},
    outputs={"mean": mean},
    time_derivatives={1: m},
    inputs={power: "power", oven: "oven"},
    initial=293,
)
rom = fx.reduce(problem, tol=1e-3, duration=600, max_frequency=0.05)
rom.save("plate.npz")

# ## Using the model
#
# The model takes no time steps. So it is closer to the converged solution than the script is.

point = {"kappa": 40, "h": 5e3}
run = fx.load("plate.npz").simulate(point, times, signals)
full = problem.simulate(point, times, signals).outputs["mean"]

# Other signals need no new model, and arrays give many points at once.

pulse = {"power": lambda t: 2.0 * (t < 100), "oven": 293}
sweep = rom.simulate({"kappa": 40, "h": np.geomspace(1e3, 2e4, 50)}, times, pulse)

if comm.rank == 0:
    print(problem)
    print(f"basis size: {rom.size}")
    print(f"mean temperature at the end: {run.outputs['mean'][-1]:.3f} K")
    print(f"greatest error of the script's steps: {abs(stepped - full).max():.1e} K")
    print(f"greatest error of the model: {abs(run.outputs['mean'] - full).max():.1e} K")
    print(f"its estimate: {run.output_errors['mean'].max():.1e} K")
    peaks = sweep.outputs["mean"].max(axis=1)
    print(f"peak after a pulse, as the cooling grows: {peaks[0]:.1f} to {peaks[-1]:.1f} K")
