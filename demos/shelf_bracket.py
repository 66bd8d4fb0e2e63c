"""A 3D part of four materials, from its forms to a ParaView file.

    mpirun -n 2 python demos/shelf_bracket.py [--size 3] [--output output]

An aluminium angle is glued to a wall, braced by two plastic ribs, and loaded through a steel pad.
Its displacement u solves

    −∇·σ(u) = 0,   σ(u) = E / (1 + ν) · (ε(u) + ν / (1 − 2ν) · tr ε(u) I).

The stiffnesses of the glue and of the ribs vary, and so does the load's direction. Lengths are in
mm, forces in N and stresses in MPa. Nothing here tunes a solver: the report says what was chosen.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import fxprecond as fx

parser = argparse.ArgumentParser(description="Reduce an elastic bracket of four materials.")
parser.add_argument("--size", type=int, default=3, help="cells to 5 mm")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for the results")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
comm = MPI.COMM_WORLD


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


# The part is carved out of a box, and its ribs are then tapered. The wall is at x = 0.

MATERIALS = {"glue": "#e0a030", "aluminium": "#b8c2cc", "ribs": "#3f8f6f", "steel": "#4a5a78"}
AIR, GLUE, ALUMINIUM, RIBS, STEEL = range(-1, 4)


def material(points):
    x, y, z = points
    places = {
        STEEL: (z > 60) & (x > 65) & (x < 85) & (abs(y) < 10),
        AIR: z > 60,
        GLUE: x < 5,
        ALUMINIUM: (x < 10) | (z > 55),
        RIBS: (abs(abs(y) - 17.5) < 2.5) & ((abs(x - 35) > 15) | (abs(z - 30) > 15)),
    }
    return np.select(list(places.values()), list(places), AIR).astype(np.int32)


def cells_and_materials(domain):
    cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    return cells, material(mesh.compute_midpoints(domain, 3, cells).T)


corners, counts = [[0, -25, 0], [90, 25, 65]], arguments.size * np.array([18, 10, 13])
box = mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron)
cells, kinds = cells_and_materials(box)
part = mesh.create_submesh(box, 3, cells[kinds != AIR])[0]
tags = mesh.meshtags(part, 3, *cells_and_materials(part))
x, _, z = part.geometry.x.T
z += np.maximum(55 - z, 0) * np.maximum(x - 10, 0) / 100

# The forms are those of any DOLFINx script.

V = fem.functionspace(part, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
E = fem.Function(fem.functionspace(part, ("DG", 0)))
E.x.array[tags.indices] = np.where(tags.values == STEEL, 210e3, 70e3)
E.x.scatter_forward()
pull, sway = (fem.Constant(part, default_scalar_type(0)) for _ in range(2))


def stress(w, nu=0.33):
    strain = ufl.sym(ufl.grad(w))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


top = mesh.locate_entities_boundary(part, 2, lambda x: np.isclose(x[2], 65))
pad = ufl.Measure("ds", part, subdomain_data=mesh.meshtags(part, 2, np.sort(top), 1))(1)
force = 500 * ufl.as_vector([pull, sway, -1])
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

problem = fx.from_forms(
    ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
    ufl.inner(force / 20**2, v) * pad,
    [fem.dirichletbc(np.zeros(3, default_scalar_type), wall, V)],
    parameters={
        E: fx.Regions(
            tags,
            {
                GLUE: fx.Parameter("glue", 100, 3000, scale="log"),
                RIBS: fx.Parameter("ribs", 1000, 30_000, scale="log"),
            },
        ),
        pull: fx.Parameter("pull", -1, 1),
        sway: fx.Parameter("sway", -0.5, 0.5),
    },
    outputs={"sag": -ufl.conj(v[2]) / 20**2 * pad},
)
say(problem)

# Reduce it, and compare one answer with a full solve.

rom = fx.reduce(problem, tol=1e-3)
rom.save(arguments.output / "shelf_bracket.npz")
say(rom)

point = {"glue": 600.0, "ribs": 4000.0, "pull": 0.2, "sway": 0.3}
answer, full = rom.solve(point), problem.evaluate(problem.solve(point), point)
say(f"Sag in mm: model {answer.outputs['sag'].real:.6f}, full solve {full['sag'].real:.6f}")

# The model gives the whole field, and so the stress. E must then hold the point's stiffnesses.

displacement, von_mises = rom.reconstruct(point), fem.Function(E.function_space, name="von_mises")
displacement.name = "displacement"
E.x.array[tags.find(GLUE)], E.x.array[tags.find(RIBS)] = point["glue"], point["ribs"]
deviator = ufl.dev(stress(displacement))
centre = E.function_space.element.interpolation_points
von_mises.interpolate(fem.Expression(ufl.sqrt(1.5 * ufl.inner(deviator, deviator)), centre))
with io.VTKFile(comm, arguments.output / "shelf_bracket.pvd", "w") as file:
    file.write_function([displacement, von_mises])

# The picture: the outer faces, by material and then bent and coloured by their cells' stress.

part.topology.create_connectivity(2, 3)
facets = mesh.exterior_facet_indices(part.topology)
neighbours = part.topology.connectivity(2, 3)
owners = neighbours.array[neighbours.offsets[facets]]
nodes = mesh.entities_to_geometry(part, 2, facets)[:, [0, 1, 3, 2]]
moves = np.zeros_like(part.geometry.x)
moves[part.geometry.dofmaps[0]] = displacement.x.array.real.reshape(-1, 3)[V.dofmap.list]
mine = part.geometry.x[nodes], moves[nodes], tags.values[owners], von_mises.x.array[owners].real
gathered = comm.gather(mine)

if comm.rank == 0:
    faces, moves, kinds, stresses = map(np.concatenate, zip(*gathered, strict=True))
    normals = abs(np.cross(faces[:, 1] - faces[:, 0], faces[:, 3] - faces[:, 0]))
    light = (normals @ [0.85, 0.7, 1] / normals.sum(axis=1))[:, None]
    scale = plt.cm.ScalarMappable(plt.Normalize(0, np.quantile(stresses, 0.995)), "viridis")
    paints = plt.matplotlib.colors.to_rgba_array(list(MATERIALS.values()))
    views = {
        f"{problem.size:,} unknowns": (faces, paints[kinds]),
        f"{rom.size} basis vectors; bent 20 times": (faces + 20 * moves, scale.to_rgba(stresses)),
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), subplot_kw={"projection": "3d"})
    for ax, (title, (polygons, colours)) in zip(axes, views.items(), strict=True):
        lit = light * colours[:, :3]
        ax.add_collection3d(
            Poly3DCollection(polygons, facecolors=lit, edgecolors=lit, lw=0.3, clip_on=False)
        )
        ax.set(title=title, xlim=(0, 90), ylim=(-25, 25), zlim=(0, 65))
        ax.set_box_aspect((90, 50, 65), zoom=1.12)
        ax.view_init(elev=16, azim=-52)
        ax.set_axis_off()
    swatches = [plt.Rectangle((0, 0), 1, 1, color=paint) for paint in paints]
    axes[0].legend(swatches, MATERIALS, loc="lower right", frameon=False)
    figure.set_layout_engine("constrained")
    figure.colorbar(scale, ax=axes[1], shrink=0.7, label="von Mises stress (MPa)")
    figure.savefig(arguments.output / "shelf_bracket.png", dpi=130)
say(f"Wrote shelf_bracket.npz, .pvd and .png in {arguments.output}")
