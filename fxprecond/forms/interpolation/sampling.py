"""The values that parameter-free expressions take at the points where a form evaluates them."""

from collections.abc import Mapping, Sequence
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
from fxprecond.forms.splitting.scalar_tree import Expr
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
            evaluate = _Evaluator(leaves, region, options)
            step = max(_POINTS_AT_ONCE // len(region.points), 1)
            for start in range(0, len(region.entities), step):
                table = _thinned(np.vstack([table, _rounded(evaluate(slice(start, start + step)))]))
    table = _thinned(np.vstack(comm.allgather(table)))
    return table if table.imag.any() else table.real


class _Evaluator:
    def __init__(self, leaves: Sequence[Expr], region: Region, options: Mapping[str, Any]) -> None:
        self._region = region
        self._is_minus = [isinstance(leaf, ufl.classes.NegativeRestricted) for leaf in leaves]
        bare = [x.ufl_operands[0] if isinstance(x, ufl.classes.Restricted) else x for x in leaves]
        vector = ufl.as_vector([*bare, *ufl.SpatialCoordinate(region.domain)])
        self._compiled = fem.Expression(vector, region.points, region.domain.comm, **options)

    def __call__(self, some: slice) -> Array:
        entities, count = self._region.entities[some], len(self._is_minus)
        if entities.shape[1:] == (4,):
            plus, minus = self._on(entities[:, :2]), self._on(entities[:, 2:])
            # The two cells of a facet list its points in different orders.
            gaps = abs(plus[:, :, None, count:] - minus[:, None, :, count:]).sum(axis=3)
            minus = np.take_along_axis(minus, gaps.argmin(axis=2)[:, :, None], axis=1)
            values = np.where(self._is_minus, minus[:, :, :count], plus[:, :, :count])
        else:
            values = self._on(entities)[:, :, :count]
        keep = self._region.keep
        return values.reshape(-1, count) if keep is None else values[keep[some]]

    def _on(self, entities: Array) -> Array:
        return self._compiled.eval(self._region.domain, np.ascontiguousarray(entities))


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
