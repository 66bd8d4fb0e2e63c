"""The values that parameter-free expressions take at the points where a form evaluates them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.forms.interpolation.quadrature import dimension, quadrature_points
from fxprecond.forms.symbolic import Expr
from fxprecond.forms.unknowns.dofs import hashes

MOST_SAMPLES = 40_000
_POINTS_AT_ONCE = 500_000
_KEPT_BITS = 40


@dataclass(frozen=True, eq=False)
class Region:
    """Points on some of this rank's cells or facets."""

    domain: mesh.Mesh
    entities: Array  # cells (n,), facets (n, 2) as cell and side, or interior facets (n, 4)
    points: Array  # on the reference cell or facet
    keep: Array | None = None  # (n, points), where not all of them count


def quadrature_region(integral: ufl.Integral) -> Region:
    """The points at which DOLFINx evaluates an integral. Collective."""
    ufl_domain = integral.ufl_domain()
    domain = mesh.Mesh(ufl_domain.ufl_cargo(), ufl_domain)
    kind, tdim, dim = integral.integral_type(), domain.topology.dim, dimension(integral)
    entities, points = _entities(integral, domain, dim), quadrature_points(integral)
    if dim == tdim:
        return Region(domain, entities, points)
    if kind == "exterior_facet":
        return Region(domain, entities.reshape(-1, 2), points)
    if kind == "interior_facet":
        facets = entities.reshape(-1, 4)
        if not isinstance(integral.subdomain_data(), list):
            # The partition decides which side is '+', unless the user lists the cells.
            facets = np.vstack([facets, np.roll(facets, 2, axis=1)])
        return Region(domain, facets, points)
    # An Expression cannot be evaluated on vertices or ridges: pick their points from the cell's.
    cells, places = entities.reshape(-1, 2).T
    corners = basix.geometry(domain.basix_cell())[basix.topology(domain.basix_cell())[dim]]
    on_cell = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    keep = places[:, None] == np.repeat(np.arange(len(corners)), len(points))
    return Region(domain, cells.copy(), on_cell.reshape(-1, tdim), keep)


def _entities(integral: ufl.Integral, domain: mesh.Mesh, dim: int) -> Array:
    kind, topology = fem.IntegralType[integral.integral_type()], domain.topology
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    if (tags := integral.subdomain_id()) != "everywhere":
        found = fem.forms.get_integration_domains(kind, integral.subdomain_data(), list(tags))
        pieces = [np.ravel(entities) for tag, entities in found if tag in tags]
        return np.concatenate([[], *pieces]).astype(np.int32)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == fem.IntegralType.exterior_facet:
        entities = mesh.exterior_facet_indices(topology)
    return np.ravel(fem.compute_integration_domains(kind, topology, entities))


def sample(
    comm: MPI.Intracomm,
    leaves: Sequence[Expr],
    regions: Sequence[Region],
    options: Mapping[str, Any],
) -> Array:
    """The distinct rows ``(samples, leaves)`` of the leaves' values, or a random part of them.

    Collective. The rows and their order do not depend on the partition.
    """
    table = np.empty((0, len(leaves)))
    for region in regions:
        with collective(comm):
            evaluate = _evaluator(leaves, region, options)
            step = max(_POINTS_AT_ONCE // len(region.points), 1)
            for start in range(0, len(region.entities), step):
                table = _thinned(np.vstack([table, _rounded(evaluate(slice(start, start + step)))]))
    table = _thinned(np.vstack(comm.allgather(table)))
    return table if table.imag.any() else table.real


def _evaluator(
    leaves: Sequence[Expr], region: Region, options: Mapping[str, Any]
) -> Callable[[slice], Array]:
    is_minus, count = [isinstance(x, ufl.classes.NegativeRestricted) for x in leaves], len(leaves)
    bare = [x.ufl_operands[0] if isinstance(x, ufl.classes.Restricted) else x for x in leaves]
    vector = ufl.as_vector([*bare, *ufl.SpatialCoordinate(region.domain)])
    compiled = fem.Expression(vector, region.points, region.domain.comm, **options)

    def evaluate(some: slice) -> Array:
        entities = region.entities[some]
        sides = np.hsplit(entities, 2) if entities.shape[1:] == (4,) else [entities]
        plus, *other = (compiled.eval(region.domain, np.ascontiguousarray(x)) for x in sides)
        values = plus[:, :, :count]
        for minus in other:  # the two cells of a facet list its points in different orders
            gaps = abs(plus[:, :, None, count:] - minus[:, None, :, count:]).sum(axis=3)
            minus = np.take_along_axis(minus, gaps.argmin(axis=2)[:, :, None], axis=1)
            values = np.where(is_minus, minus[:, :, :count], values)
        return values.reshape(-1, count) if region.keep is None else values[region.keep[some]]

    return evaluate


def _rounded(values: Array) -> Array:
    """Values without their last bits, in which ranks and neighbouring cells may differ."""
    mantissas, exponents = np.frexp(np.ascontiguousarray(values).view(float))
    rounded = np.ldexp(np.round(mantissas * 2.0**_KEPT_BITS), exponents - _KEPT_BITS)
    return (rounded + 0.0).view(values.dtype)  # adding 0.0 makes -0.0 into 0.0


def _thinned(table: Array) -> Array:
    """Each column's extremes, then the distinct rows with the lowest hashes."""
    if len(table) == 0:
        return table
    bits = np.ascontiguousarray(table).view(np.uint64)
    table = table[np.unique(hashes(bits)[:, 0], return_index=True)[1]]
    extremes = np.union1d(table.real.argmin(axis=0), table.real.argmax(axis=0))
    others = np.setdiff1d(np.arange(min(len(table), MOST_SAMPLES)), extremes)
    return table[np.concatenate([extremes, others])]
