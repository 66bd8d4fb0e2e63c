"""The cells that hold given points."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import geometry, mesh

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

#: A point is in a cell if it is within this fraction of the cell's size. DOLFINx's own test is
#: absolute, and would put every point of a micrometre mesh in every cell nearby.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Sites:
    """Each pair of a point and a cell that holds it, for one rank after another."""

    points: Array  # (sites,): which point
    reference: Array  # (sites, tdim): its place in the reference cell
    weights: Array  # (sites,): they sum to one for each point
    cells: Array  # of this rank's sites alone
    start: int  # where those begin


def locate(domain: mesh.Mesh, points: Array, name: str) -> Sites:
    """Find points ``(count, 3)`` among the owned cells. Collective."""
    tdim, comm = domain.topology.dim, domain.comm
    owned = np.arange(domain.topology.index_map(tdim).size_local, dtype=np.int32)
    found = []
    if len(owned):
        is_curved = domain.geometry.cmaps[0].degree > 1  # and may bulge past its nodes
        padding = domain.h(tdim, owned).max() * (0.25 if is_curved else _TOLERANCE)
        tree = geometry.bb_tree(domain, tdim, padding=padding, entities=owned)
        near = geometry.compute_collisions_points(tree, points)
        for index, point in enumerate(points):
            for cell in near.links(index):
                if (place := _pull_back(domain, cell, point)) is not None:
                    found.append([index, cell, *place])
    table = np.array(found).reshape(-1, 2 + tdim)
    tables = comm.allgather(table)
    whole = np.vstack(tables)
    which = whole[:, 0].astype(int)
    counts = np.bincount(which, minlength=len(points))
    if not counts.all():
        first = ", ".join(f"{x:.8g}" for x in points[counts.argmin()])
        raise Error(
            f"{name} has {(counts == 0).sum()} point(s) outside the mesh, the first at ({first}). "
            "Check the units. On a curved boundary, move the point in as far as the cells' faces."
        )
    start = sum(map(len, tables[: comm.rank]))
    reference = whole[:, 2:].round(14) + 0.0
    return Sites(which, reference, 1 / counts[which], table[:, 1].astype(np.int32), start)


def _pull_back(domain: mesh.Mesh, cell: int, point: Array) -> Array | None:
    """The point's reference coordinates, if it is in the cell."""
    dim, chart = domain.geometry.dim, domain.geometry.cmaps[0]
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][cell]]
    size = np.ptp(nodes, axis=0).max()
    nodes, point = (nodes - nodes[0]) / size, (point - nodes[0]) / size
    try:
        place = chart.pull_back(point[None, :dim].copy(), nodes[:, :dim].copy(), 1e-11, 50)
    except RuntimeError:  # Newton's method diverges for some points outside
        return None
    corners = basix.geometry(domain.basix_cell())
    normals = basix.cell.facet_outward_normals(domain.basix_cell())
    if not (place @ normals.T <= (corners @ normals.T).max(axis=0) + _TOLERANCE).all():
        return None
    if domain.topology.dim < 3:  # the point may be off the cell's plane
        element = ufl.domain.as_domain(domain).ufl_coordinate_element().basix_element
        if abs(element.tabulate(0, place)[0, 0, :, 0] @ nodes - point).max() > _TOLERANCE:
            return None
    return place[0]
