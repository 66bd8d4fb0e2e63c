"""Periodic conditions, and the pairs of degrees of freedom that they tie together."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from mpi4py import MPI

import numpy as np
import scipy.spatial
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.unknowns.dofs import Dofs, Field

#: Points match within this fraction of the mesh's extent.
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Periodic:
    """The condition ``u(x) = u(to(x))`` at the points x that ``where`` marks. Put it in ``bcs``.

    The two sides need matching meshes. Give one condition for each direction; their corners are
    resolved. Each component of a vector equals the same component on the other side.

    Args:
        where: Maps coordinates ``(3, points)`` to booleans, as for ``locate_dofs_geometrical``.
        to: Maps the marked coordinates ``(3, points)`` to those of their partners.
        space: The space or subspace that is periodic. Default: all of the solution.
    """

    where: Callable[[Array], Array]
    to: Callable[[Array], Array | Sequence[ArrayLike]]
    _: KW_ONLY
    space: fem.FunctionSpace | None = None


def tied_pairs(condition: Periodic, dofs: Dofs) -> Array:
    """The global rows ``(pairs, 2)`` of all the dofs that are equal. Collective."""
    fields = _periodic_fields(condition, dofs)
    pairs = np.vstack([_pairs(condition, field, dofs) for field in fields])
    if len(pairs) == 0:
        raise Error(
            "A periodic condition marks no degree of freedom. Check its first function, which "
            "should be like lambda x: np.isclose(x[0], 1)."
        )
    for domain in {id(field.space.mesh): field.space.mesh for field in fields}.values():
        _check_facets(condition, domain, dofs)
    return pairs


def _periodic_fields(condition: Periodic, dofs: Dofs) -> list[Field]:
    space = condition.space
    fields = [
        field
        for field in dofs.fields
        if space is None or (isinstance(space, fem.FunctionSpace) and space.contains(field.space))
        if not field.space.ufl_element().is_real
    ]
    if not fields:
        raise Error("A periodic condition's space= is not the forms' space V, nor a V.sub(i).")
    for field in fields:
        if field.points is None or field.space.ufl_element().discontinuous:
            raise Error(
                "Periodic conditions need continuous elements whose unknowns are point values, "
                f"such as Lagrange; {field.space.ufl_element()} is not one. Name the subspace "
                "that is periodic with space=."
            )
    return fields


def _pairs(condition: Periodic, field: Field, dofs: Dofs) -> Array:
    assert field.points is not None
    with collective(dofs.comm):
        marked = _marks(condition, field.points)
        images = _images(condition, field.points[marked])
    rows = field.rows + dofs.start
    partners = _locate(images, field.points, rows, dofs, "degree of freedom")
    return np.column_stack([np.concatenate(dofs.comm.allgather(rows[marked])), partners])


def _check_facets(condition: Periodic, domain: mesh.Mesh, dofs: Dofs) -> None:
    """Every dof also finds a partner when the other side is finer, but not every facet does."""
    dim = domain.topology.dim - 1
    domain.topology.create_connectivity(dim, dim + 1)
    facets = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, dim, facets)]
    with collective(dofs.comm):
        marked = _marks(condition, corners.reshape(-1, 3)).reshape(corners.shape[:2]).all(axis=1)
        images = _images(condition, corners[marked].reshape(-1, 3))
    centres = images.reshape(corners[marked].shape).mean(axis=1)
    _locate(centres, corners.mean(axis=1), facets, dofs, "facet's centre")


def _marks(condition: Periodic, points: Array) -> Array:
    marked = np.asarray(condition.where(points.T.copy()))
    if marked.shape != (len(points),) or marked.dtype != bool:
        raise Error(
            "A periodic condition's first function must give one boolean for each point, as "
            "lambda x: np.isclose(x[0], 1) does."
        )
    return marked


def _images(condition: Periodic, points: Array) -> Array:
    """The partners ``(points, 3)``. Coordinates that the mapping leaves out are kept."""
    images = points.copy()
    if len(points):
        given = condition.to(points.T.copy())
        try:
            for axis, coordinates in enumerate(given):
                images[:, axis] = coordinates
        except (TypeError, ValueError, IndexError):
            raise Error(
                "A periodic condition's second function must give the partners' coordinates, as "
                "lambda x: (x[0] - 1, x[1]) does."
            ) from None
    if not np.isfinite(images).all():
        raise Error("A periodic condition maps a point to NaN or infinity. Mend the mapping.")
    return images


def _locate(wanted: Array, points: Array, rows: Array, dofs: Dofs, what: str) -> Array:
    """For the ``wanted`` points of all ranks in turn, the row of the point that lies there."""
    wanted = np.vstack(dofs.comm.allgather(wanted))
    reach = _TOLERANCE * dofs.box[1]
    _, nearest = scipy.spatial.KDTree(points).query(wanted, distance_upper_bound=reach)
    found = np.append(rows, -1).astype(np.int64)[nearest]
    dofs.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    if (found < 0).any():
        place = ", ".join(f"{x:.8g}" for x in wanted[found < 0][0])
        raise Error(
            f"A periodic condition maps a {what} to ({place}), where there is none. Check the "
            "mapping, and make the meshes of the two sides match (setPeriodic in Gmsh)."
        )
    return found
