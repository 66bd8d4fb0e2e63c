"""The values of the basis functions and of the data at an integral's points, a batch at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.interpolation.quadrature import dimension, quadrature_rule
from fxprecond.forms.interpolation.sampling import Region, quadrature_region
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.forms.unknowns.dofs import Dofs, hashes
from fxprecond.nonlinear.forms.reading import Component

_POINTS_AT_ONCE = 2048
#: The bytes of an integral's batches that are kept for the next pass.
_HELD = 2**25
#: FFCx would round basis values within 1e-6 of 0 or 1.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@dataclass(frozen=True, eq=False)
class Measure:
    """The sum of ``weights · density`` times an integrand, over a region's points."""

    region: Region
    weights: Array  # broadcasts to (entities, points)
    density: Expr = 1.0
    labels: Array | int = 0  # likewise: the sum that each point belongs to, if there are several


def measure_of(integral: ufl.Integral, subject: str) -> Measure:
    """That of an integral from ``integral_groups``. Collective."""
    kind, dim, domain = integral.integral_type(), dimension(integral), integral.ufl_domain()
    if kind not in ("cell", "exterior_facet", "interior_facet") and dim:
        raise Error(
            f"{subject} has an integral of type {kind!r}, which from_residual cannot take. Use "
            "cells, facets or vertices."
        )
    region, weights = quadrature_region(integral), quadrature_rule(integral)[1]
    if kind == "interior_facet" and not isinstance(integral.subdomain_data(), list):
        region = replace(region, entities=region.entities[: len(region.entities) // 2])
    if not dim:
        return Measure(region, np.ones(1))
    density = classes.JacobianDeterminant if kind == "cell" else classes.FacetJacobianDeterminant
    return Measure(region, weights, classes.Abs(density(domain)))


def with_ghosts(dofs: Dofs, block: Array) -> list[Array]:
    """A block on the owned dofs, as each space's rows with those of its ghosts. Collective."""
    found = []
    for V, rows in zip(dofs.spaces, dofs.slices, strict=True):
        width = max(block.shape[1], 1)
        vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs * width)
        table = vector.array.reshape(-1, width)[:, : block.shape[1]]
        table[: rows.stop - rows.start] = block[rows]
        vector.scatter_forward()
        found.append(table.copy())
    return found


@dataclass(frozen=True, eq=False)
class Batch:
    """Some points. The first axis of each array is theirs, but for ``data``."""

    weights: Array
    labels: Array
    keys: Array  # random words that do not depend on the partition
    data: Array  # (data, points)
    #: For each block and side: its components, the local dofs ``(cells, dofs)``, and the basis
    #: functions' values ``(cells, points in each, components, dofs)``.
    tables: dict[tuple[int, int], tuple[list[Component], Array, Array]]

    @property
    def bytes(self) -> int:
        return self.data.nbytes + sum(table.nbytes for _, _, table in self.tables.values())

    def values(self, wanted: Sequence[Component], block: Sequence[Array]) -> Array:
        """``(points, wanted, columns)``, for a block from ``with_ghosts``."""
        found = np.empty((len(self.weights), len(wanted), block[0].shape[1]))
        for (index, side), (components, dofs, table) in self.tables.items():
            if places := [k for k, x in enumerate(wanted) if (x.of, x.side) == (index, side)]:
                some = table[:, :, [components.index(wanted[k]._replace(side=0)) for k in places]]
                product = some.reshape(len(dofs), -1, dofs.shape[1]) @ block[index][dofs]
                found[:, places] = product.reshape(len(found), len(places), -1)
        return found


class Sampler:
    """Making one compiles, and is collective. ``options`` are for ``fem.Expression``."""

    def __init__(
        self,
        measure: Measure,
        dofs: Dofs,
        components: Sequence[Component],
        data: Sequence[Component],
        options: Mapping[str, Any],
    ) -> None:
        self._measure, self._dofs, self._box = measure, dofs, dofs.box
        self._is_minus = np.array([datum.side for datum in data], bool)
        self.has_sides = measure.region.entities.shape[1:] == (4,)
        domain = measure.region.domain
        domain.topology.create_entity_permutations()

        def compiled(entries: list[Expr]) -> fem.Expression:
            own = {
                **options,
                "form_compiler_options": options["form_compiler_options"] | _EXACT_TABLES,
            }
            with collective(dofs.comm):
                return fem.Expression(
                    ufl.as_vector(entries), measure.region.points, domain.comm, **own
                )

        given = [datum.taken(datum.of) for datum in data]
        self._data = compiled([*given, measure.density, *ufl.SpatialCoordinate(domain)])
        self._held: dict[int, Batch] = {}
        self._tables = {}
        for index in sorted({each.of for each in components}):
            own = sorted({each._replace(side=0) for each in components if each.of == index})
            function = ufl.TestFunction(dofs.spaces[index])
            self._tables[index] = own, compiled([each.taken(function) for each in own])

    def __iter__(self) -> Iterator[Batch]:
        """This rank's points."""
        region = self._measure.region
        step = max(_POINTS_AT_ONCE // len(region.points), 1)
        for start in range(0, len(region.entities), step):
            if (batch := self._held.get(start)) is None:
                batch = self._batch(slice(start, start + step))
                if (len(self._held) + 1) * batch.bytes <= _HELD:
                    self._held[start] = batch
            yield batch

    def _batch(self, some: slice) -> Batch:
        measure, count = self._measure, len(self._is_minus)
        region, entities = measure.region, measure.region.entities[some]
        sides = np.hsplit(entities, 2) if self.has_sides else [entities]
        sides = list(map(np.ascontiguousarray, sides))
        values = self._data.eval(region.domain, sides[0])
        x, order = values[..., count + 1 :], None
        if len(sides) == 2:  # the two cells of a facet list its points in different orders
            minus = self._data.eval(region.domain, sides[1])
            gaps = abs(x[:, :, None] - minus[:, None, :, count + 1 :]).sum(axis=3)
            order = np.arange(len(x))[:, None], gaps.argmin(axis=2)
            values[..., :count][..., self._is_minus] = minus[order][..., :count][
                ..., self._is_minus
            ]
        keep = np.ones(x.shape[:2], bool) if region.keep is None else region.keep[some]
        tables = {}
        for index, (components, compiled) in self._tables.items():
            layout = self._dofs.spaces[index].dofmap
            for side, own in enumerate(sides):
                table, cells = compiled.eval(region.domain, own), own.reshape(len(own), -1)[:, 0]
                table = table[order] if side else table
                if region.keep is not None:
                    table, cells = table[keep][:, None], cells[np.nonzero(keep)[0]]
                dofs = layout.list[cells][..., None] * layout.bs + np.arange(layout.bs)
                tables[index, side] = components, dofs.reshape(len(cells), -1), table
        shape = (len(region.entities), len(region.points))
        weights, labels = (
            np.broadcast_to(y, shape)[some][keep] for y in (measure.weights, measure.labels)
        )
        places = np.concatenate(np.broadcast_arrays(x, x.mean(axis=1, keepdims=True)), axis=2)[keep]
        keys = hashes(np.floor(places / self._box[1] * 2**24 + 1 / np.pi).astype(np.int64))[:, 0]
        values = values[keep].T
        return Batch(weights * values[count], labels, keys, values[:count].copy(), tables)
