# # Converting a DOLFINx script
#
# A cooling fin takes in heat at its root and loses it to the air along its other sides:
#
#     −∇·(κ ∇u) = 0,   κ ∂u/∂n = 1 at the root,   κ ∂u/∂n + Bi u = 0 elsewhere.
#
# The script below solves this for one conductivity κ and one Biot number Bi. We keep all of it, and
# add a few lines that answer for any pair. Run it with `python`, or with `mpirun -n 2 python`.

# ## The script as it was

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import fxprecond as fx

comm = MPI.COMM_WORLD
domain = mesh.create_rectangle(comm, [(0, 0), (4, 1)], [64, 16])
root = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(root), 1))

V = fem.functionspace(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
kappa = fem.Constant(domain, default_scalar_type(2.0))
biot = fem.Constant(domain, default_scalar_type(0.1))
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
a += biot * ufl.inner(u, v) * ds - biot * ufl.inner(u, v) * ds(1)
L = ufl.inner(1, v) * ds(1)

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
script = LinearProblem(a, L, petsc_options_prefix="fin_", petsc_options=options)
solution = script.solve()
full = comm.allreduce(fem.assemble_scalar(fem.form(solution * ds(1))))

# ## The conversion
#
# Say which Constants vary, and over what ranges. For the quantity of interest, write the trial
# function where the script has the solution.

problem = fx.from_forms(
    a,
    L,
    parameters={
        kappa: fx.Parameter("kappa", 0.1, 10, scale="log"),
        biot: fx.Parameter("biot", 0.01, 1, scale="log"),
    },
    outputs={"root": u * ds(1)},
)
rom = fx.reduce(problem, tol=1e-5)
rom.save("fin.npz")

# ## The check
#
# Compare the model with the script itself, at random points. Only this shows a slip in the
# conversion, such as a Function that was computed from a parameter and is now frozen.


def solve_as_before(point):
    kappa.value, biot.value = point["kappa"], point["biot"]
    return script.solve()


validation = fx.validate(rom, problem, 10, solve=solve_as_before)

# ## Using the model
#
# The file answers without DOLFINx, PETSc or MPI. At the script's own point it agrees with the
# script, and it says how far to trust it.

answer = fx.load("fin.npz").solve({"kappa": 2.0, "biot": 0.1})

# Arrays give many points at once. How poor a conductor keeps the root under 2 in this air?

kappas = np.geomspace(0.1, 10, 10_000)
sweep = rom.solve({"kappa": kappas, "biot": 0.1})
least = kappas[np.argmax(sweep.outputs["root"].real < 2)]

# The whole field comes back as a `fem.Function`, ready for the script's own post-processing.

field = rom.reconstruct({"kappa": least, "biot": 0.1})
check = comm.allreduce(fem.assemble_scalar(fem.form(field * ds(1))))

if comm.rank == 0:
    print(problem)
    print(f"basis size: {rom.size}")
    print(f"root temperature, full: {full:.8f}")
    print(f"root temperature, reduced: {answer.outputs['root']:.8f}")
    print(f"estimated relative error of the field: {answer.relative_error:.1e}")
    print(f"worst relative error against the script: {validation.relative_error.max():.1e}")
    print(f"least conductivity: {least:.3f}")
    print(f"root temperature with it: {check:.4f}")
