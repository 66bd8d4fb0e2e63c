"""Solutions in any space as Lagrange fields, which is what ParaView and Matplotlib can show."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import basix.ufl
import numpy as np
import scipy.spatial
from dolfinx import fem, io

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

type Solution = fem.Function | Sequence[fem.Function]


def _parts(solution: Solution) -> list[fem.Function]:
    """The fields of a mixed or blocked solution, or else the solution itself."""
    if isinstance(solution, Sequence):
        return [part for block in solution for part in _parts(block)]
    if solution.ufl_element().is_mixed:
        return _parts([part.collapse() for part in solution.split()])
    return [solution]


def _as_lagrange(parts: Sequence[fem.Function]) -> list[fem.Function]:
    """Fields on one mesh in one Lagrange element that holds them all, each with its own shape."""
    mesh = parts[0].function_space.mesh
    elements = [part.ufl_element() for part in parts]
    degree = max(mesh.geometry.cmaps[0].degree, *(each.embedded_superdegree for each in elements))
    jumps = any(each.basix_sobolev_space != basix.SobolevSpace.H1 for each in elements)
    fields = []
    for part in parts:
        element = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.equispaced,
            discontinuous=jumps,
            shape=part.ufl_shape or None,
        )
        V = fem.functionspace(mesh, element)
        field = fem.Function(V, dtype=part.dtype)
        try:
            field.interpolate(part)
        except RuntimeError:  # a few elements, such as symmetric tensors, need compiled code
            field.interpolate(fem.Expression(part, V.element.interpolation_points, mesh.comm))
        field.x.scatter_forward()
        fields.append(field)
    return fields


def write_fields(path: Path, steps: Iterable[Mapping[str, Solution]]) -> None:
    """Write named solutions as the time steps of a ``.pvd`` file. Collective.

    The parts of a mixed solution are ``name_0``, ``name_1`` and so on. Those on a second mesh go
    to a second file, whose name ends in ``_1.pvd``.
    """
    with ExitStack() as stack:
        files: list[io.VTKFile] = []
        for time, solutions in enumerate(steps):
            for index, named in enumerate(_by_mesh(solutions)):
                fields = _as_lagrange(list(named.values()))
                for name, field in zip(named, fields, strict=True):
                    field.name = name
                if index == len(files):
                    target = path.with_stem(f"{path.stem}_{index}") if index else path
                    comm = fields[0].function_space.mesh.comm
                    files.append(stack.enter_context(io.VTKFile(comm, target, "w")))
                files[index].write_function(fields, time)


def _by_mesh(solutions: Mapping[str, Solution]) -> list[dict[str, fem.Function]]:
    groups: dict[int, dict[str, fem.Function]] = {}
    for name, solution in solutions.items():
        parts = _parts(solution)
        for index, part in enumerate(parts):
            group = groups.setdefault(id(part.function_space.mesh._cpp_object), {})
            group[f"{name}_{index}" if len(parts) > 1 else name] = part
    return list(groups.values())


def triangulated(solution: Solution, part: int) -> tuple[Array, Array, Array]:
    """One part of a 2D solution, whole on every rank. Collective.

    Returns coordinates ``(2, points)``, triangles ``(triangles, 3)`` and values
    ``(points, components)``. Each cell has its own points, so jumps stay sharp.
    """
    parts = _parts(solution)
    if part >= len(parts):
        raise Error(f"This solution has {len(parts)} part(s), counted from 0; part is {part}.")
    mesh = parts[part].function_space.mesh
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise Error("Only fields on 2D meshes can be drawn. Use 'fxprecond export' and ParaView.")
    [field] = _as_lagrange([parts[part]])
    V = field.function_space
    nodes = V.dofmap.list[: mesh.topology.index_map(2).size_local].ravel()
    mine = V.tabulate_dof_coordinates()[nodes, :2], field.x.array.reshape(-1, V.dofmap.bs)[nodes]
    coordinates, values = map(np.concatenate, zip(*mesh.comm.allgather(mine), strict=True))
    reference = V.element.interpolation_points
    starts = np.arange(0, len(values), len(reference))[:, None, None]
    triangles = starts + scipy.spatial.Delaunay(reference).simplices
    return coordinates.T, triangles.reshape(-1, 3), values
