"""Material values by cell tag: a DG0 Function whose values on some regions are parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.symbolic import Expr, rebuilt, summed, tensor


@dataclass(frozen=True, eq=False)
class Regions:
    """The values of a DG0 Function by cell tag. In ``parameters``, the Function maps to this.

    Cells with other tags, or with none, keep the values that the Function has.

    Args:
        tags: The ``MeshTags`` of the cells.
        values: An ``fx.Parameter`` or a number for each tag, or for a vector or tensor Function a
            list of its shape.
    """

    tags: mesh.MeshTags
    values: Mapping[int, Any]


def check_regions(function: Any, regions: Regions) -> None:
    if not isinstance(function, fem.Function) or not (
        function.ufl_element().embedded_superdegree == 0
        and function.function_space.dofmap.list.shape[1] == 1
        and not function.ufl_element().is_real
        and function.function_space.dofmap.bs == np.prod(function.ufl_shape)
    ):
        raise Error("fx.Regions needs as its key a fem.Function in a space ('DG', 0).")
    topology, tags = function.function_space.mesh.topology, regions.tags
    if not isinstance(tags, mesh.MeshTags) or tags.dim != topology.dim:
        raise Error("fx.Regions needs the MeshTags of the cells, not those of facets.")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not topology._cpp_object:
        raise Error(f"The tags of fx.Regions are on another mesh than {function.name!r} is.")
    if not isinstance(regions.values, Mapping) or not all(
        isinstance(tag, int | np.integer) for tag in regions.values or [None]
    ):
        raise Error("fx.Regions maps each tag to its value, as {1: fx.Parameter('k', 1, 2)} does.")


class Materials:
    """The Functions of one mesh that have regions. Making it is collective.

    Cells that are in the same region for every Function form a *class*. On a class the Functions
    are Constants, so an expression splits exactly, however it holds them.

    Args:
        given: For each Function its tags, and the symbols or numbers of each region.
    """

    def __init__(
        self, given: Mapping[fem.Function, tuple[mesh.MeshTags, dict[int, Array]]]
    ) -> None:
        self._functions = list(given)
        self._mesh = domain = self._functions[0].function_space.mesh
        self._label = fem.Function(
            fem.functionspace(domain, ("DG", 0)), name="_class", dtype=blocks.SCALAR
        )
        self._table = np.column_stack([self._indices(*each) for each in given.values()])
        self._classes = self._distinct(self._table)
        self._values = []
        for column, (function, (_, entries)) in enumerate(given.items()):
            for index, tag in enumerate(entries):
                if not any(each[column] == index for each in self._classes):
                    known = [t for (t,) in self._distinct(given[function][0].values[:, None])]
                    raise Error(
                        f"fx.Regions names the tag {tag}, which no cell has. They have {known}."
                    )
            outside = self._outside(function, self._table[:, column] < 0)
            self._values.append([*map(tensor, entries.values()), outside])
        self._numbers = np.zeros(len(self._table), int)
        for number, each in enumerate(self._classes):
            self._numbers[(self._table == each).all(axis=1)] = number
        self._label.x.array[self._label.function_space.dofmap.list[:, 0]] = self._numbers
        self._pairs = self._neighbours()

    def _distinct(self, rows: Array) -> list[tuple[int, ...]]:
        gathered = self._mesh.comm.allgather(np.unique(rows, axis=0))
        return list(map(tuple, np.unique(np.vstack(gathered), axis=0).tolist()))

    def _indices(self, tags: mesh.MeshTags, entries: Mapping[int, Array]) -> Array:
        """The region of each owned or ghost cell. Tags may leave the ghosts out."""
        dofs, labels = self._label.function_space.dofmap.list[:, 0], self._label.x
        labels.array[:] = -1
        for index, tag in enumerate(entries):
            labels.array[dofs[tags.indices[tags.values == tag]]] = index
        labels.scatter_forward()
        return labels.array[dofs].real.astype(int)

    def _outside(self, function: fem.Function, is_outside: Array) -> fem.Function:
        """A copy with a value from outside in the regions, whose own may be unset or invalid."""
        copy, V = function.copy(), function.function_space
        values, dofs = copy.x.array.reshape(-1, V.dofmap.bs), V.dofmap.list[:, 0]
        kept = np.unique(values[dofs[is_outside]], axis=0)[-1:]
        kept = np.unique(np.vstack(self._mesh.comm.allgather(kept)), axis=0)
        if len(kept):
            values[dofs[~is_outside]] = kept[-1]
        return copy

    def _neighbours(self) -> list[tuple[int, ...]]:
        """The classes that meet at a facet, in both orders."""
        topology = self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        cells = topology.connectivity(topology.dim - 1, topology.dim)
        ends = np.column_stack(
            [cells.array[cells.offsets[:-1]], cells.array[cells.offsets[1:] - 1]]
        )
        pairs = self._numbers[ends]
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        alike = np.arange(len(self._classes)).repeat(2).reshape(-1, 2)
        return self._distinct(np.vstack([pairs, pairs[:, ::-1], alike]))

    def expanded(self, expr: Expr) -> Expr:
        """A sum over the classes, for an expression that has no derivative left to expand."""
        sides = sorted(self._sides(expr), key=str)
        if not sides:
            return expr
        choices = self._pairs if len(sides) == 2 else [(n,) for n in range(len(self._classes))]
        summands = []
        for numbers in choices:
            summand = self._replaced(expr, dict(zip(sides, numbers, strict=True)))
            for side, number in zip(sides, numbers, strict=True):
                gap = abs((self._label(side) if side else self._label) - number)
                summand = ufl.conditional(ufl.real(gap) < 0.5, summand, 0 * expr)
            summands.append(summand)
        return summed(summands)

    def _sides(self, expr: Expr) -> set[str | None]:
        """The sides of a facet on which the Functions are used, or None if there are no sides."""

        def holds(part: Expr) -> bool:
            return any(f in self._functions for f in ufl.algorithms.extract_coefficients(part))

        restricted = (x for x in unique_pre_traversal(expr) if isinstance(x, classes.Restricted))
        return {x.side() for x in restricted if holds(x)} or ({None} if holds(expr) else set())

    def _replaced(self, expr: Expr, numbers: Mapping[str | None, int]) -> Expr:
        @cache
        def replace(node: Expr, side: str | None) -> Expr:
            if isinstance(node, fem.Function) and node in self._functions:
                column = self._functions.index(node)
                return self._values[column][self._classes[numbers[side]][column]]
            side = node.side() if isinstance(node, classes.Restricted) else side
            return rebuilt(node, [replace(operand, side) for operand in node.ufl_operands])

        return replace(expr, None)
