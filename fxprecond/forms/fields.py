"""Solutions in any space as Lagrange fields, which is what ParaView and Matplotlib can show."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import count

import basix.ufl
import numpy as np
import scipy.spatial
from dolfinx import fem

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn

type Solution = fem.Function | Sequence[fem.Function]


def parts_of(solution: Solution) -> list[fem.Function]:
    """The fields of a mixed or blocked solution, or else the solution itself."""
    if isinstance(solution, Sequence):
        return [part for block in solution for part in parts_of(block)]
    if solution.ufl_element().is_mixed:
        return parts_of([part.collapse() for part in solution.split()])
    return [solution]


def in_its_shape(solution: Solution) -> AbstractContextManager[None]:
    """A context in which the mesh is moved as ``displacement=`` moves it for this solution."""
    first = solution[0] if isinstance(solution, Sequence) else solution
    return getattr(first, "moved", nullcontext)()


def as_lagrange(parts: Sequence[fem.Function]) -> list[fem.Function]:
    """Fields on one mesh in one Lagrange element that holds them all, each with its own shape."""
    parts = [_fitted(part) if part.ufl_element().is_quadrature else part for part in parts]
    mesh = parts[0].function_space.mesh
    elements = [part.ufl_element() for part in parts]
    degree = max(mesh.geometry.cmaps[0].degree, *(each.embedded_superdegree for each in elements))
    if degree > 2 and mesh.topology.cell_name() in ("prism", "pyramid"):
        warn(f"DOLFINx writes such cells up to degree 2, so the field of degree {degree} is cut.")
        degree = 2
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


def _fitted(part: fem.Function) -> fem.Function:
    """Values at quadrature points as a polynomial in each cell, of the highest degree they fix."""
    V, shape = part.function_space, part.ufl_shape
    points, weights = part.ufl_element().custom_quadrature()
    for degree in count():
        element = basix.ufl.element("DG", V.mesh.basix_cell(), degree)
        table = np.asarray(element.tabulate(0, points))[0]
        if np.linalg.matrix_rank(table) < element.dim:
            break
        chosen, fit = element, np.linalg.pinv(abs(weights[:, None]) ** 0.5 * table)
    W = fem.functionspace(V.mesh, basix.ufl.blocked_element(chosen, shape) if shape else chosen)
    fitted = fem.Function(W, dtype=part.dtype)
    values = part.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    fitted.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = fit * abs(weights) ** 0.5 @ values
    return fitted


def triangulated(solution: Solution, part: int) -> tuple[Array, Array, Array]:
    """One part of a 2D solution, whole on every rank. Collective.

    Returns coordinates ``(2, points)``, triangles ``(triangles, 3)`` and values
    ``(points, components)``. Each cell has its own points, so jumps stay sharp.
    """
    parts = parts_of(solution)
    if part >= len(parts):
        raise Error(f"This solution has {len(parts)} part(s), counted from 0; part is {part}.")
    mesh = parts[part].function_space.mesh
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise Error("Only fields on 2D meshes can be drawn. Use 'fxprecond export' and ParaView.")
    with in_its_shape(solution):
        [field] = as_lagrange([parts[part]])
        V = field.function_space
        places = V.tabulate_dof_coordinates()
    nodes = V.dofmap.list[: mesh.topology.index_map(2).size_local].ravel()
    mine = places[nodes, :2], field.x.array.reshape(-1, V.dofmap.bs)[nodes]
    coordinates, values = map(np.concatenate, zip(*mesh.comm.allgather(mine), strict=True))
    reference = V.element.interpolation_points
    starts = np.arange(0, len(values), len(reference))[:, None, None]
    triangles = starts + scipy.spatial.Delaunay(reference).simplices
    return coordinates.T, triangles.reshape(-1, 3), values
