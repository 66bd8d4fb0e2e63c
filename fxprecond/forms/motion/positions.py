"""The positions of the moved mesh, in UFL."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import warn
from fxprecond.forms.motion.dependence import equal_rows
from fxprecond.forms.motion.frames import scaled
from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.symbolic import Expr, entries, tensor

_MOST_KINKS = 50


class Positions:
    """Each is a sum over the modes, with these UFL ``amplitudes``. All are collective."""

    def __init__(self, shape: Shape, amplitudes: Sequence[Expr]) -> None:
        self._shape, self._amplitudes = shape, amplitudes
        self.domain: ufl.Mesh = ufl.domain.as_domain(shape.domain)
        self._checked: set[type] = set()
        self._topology = basix.topology(shape.domain.basix_cell())

    @cached_property
    def coordinate(self) -> Expr:
        shape = self._shape
        x = entries(ufl.SpatialCoordinate(shape.domain))
        for amplitude, mode in zip(self._amplitudes, shape.modes, strict=True):
            is_moved = np.any(shape.domain.comm.allgather(shape.on_cells(mode).any((0, 1))), 0)
            x = x + scaled(np.where(is_moved, entries(mode), 0), amplitude)
        return tensor(x)

    @cached_property
    def vertices(self) -> Expr:
        """As ``ufl.classes.CellVertices``."""
        return self._in_each_cell(lambda nodes: nodes[:, : len(self._topology[0])])

    @cached_property
    def edges(self) -> Expr:
        """As ``ufl.classes.CellEdgeVectors``."""
        first, second = np.transpose(self._topology[1])
        return self._in_each_cell(lambda nodes: nodes[:, first] - nodes[:, second])

    def check_kinks(self, size: Expr) -> None:
        """Warn if a size that picks one edge picks different ones, in cells of many shapes."""
        if type(size) in self._checked:
            return
        self._checked.add(type(size))
        shape, parameters = self._shape, self._shape.amplitudes.parameters
        pairs: Sequence[Sequence[int]] = self._topology[1]
        if isinstance(size, ufl.classes.CellDiameter):
            pairs = list(itertools.combinations(range(len(self._topology[0])), 2))
        first, second = np.transpose(pairs)
        sign = -1 if isinstance(size, ufl.classes.MinCellEdgeLength) else 1
        is_picked = np.ones((len(shape.nodes), len(pairs)), bool)
        for value in parameters.draw(16, 0, Stream.START):
            nodes = shape.nodes_at(value)
            lengths = np.linalg.norm(nodes[:, first] - nodes[:, second], axis=2)
            is_picked &= sign * lengths * (1 + sign * 1e-9) >= (sign * lengths).max(1)[:, None]
        kinds = np.sort(np.log(lengths[~is_picked.any(axis=1)]), axis=1)
        if equal_rows(shape.domain.comm, kinds, 1e-8, _MOST_KINKS) is None:
            warn(
                f"{type(size).__name__} passes from one edge to another as the mesh moves, at a "
                "different point for each cell. It takes hundreds of terms to interpolate, or "
                "fails to. Use a size that changes smoothly, such as CellVolume(mesh) ** (1 / dim) "
                "or 2 * Circumradius(mesh)."
            )

    def _in_each_cell(self, linear: Callable[[Array], Array]) -> Expr:
        shape = self._shape
        total = cellwise(shape, linear(shape.nodes))
        for amplitude, mode in zip(self._amplitudes, shape.modes, strict=True):
            total = total + amplitude * cellwise(shape, linear(shape.on_cells(mode)))
        return total


def cellwise(shape: Shape, values: Array) -> fem.Function:
    """The DG0 Function with one of these values in each cell, ghosts included. Collective."""
    space = fem.functionspace(shape.domain, ("DG", 0, values.shape[1:]))
    function = fem.Function(space, name="_cells", dtype=blocks.SCALAR)
    function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[:, 0]] = values
    return function
