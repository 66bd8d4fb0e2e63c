"""The motion of a mesh's nodes: ``d(ξ) = Σ_k θ_k(ξ) D_k``, in the space of its geometry."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients


@dataclass(frozen=True, eq=False)
class Shape:
    """A mesh and its motion.

    Attributes:
        origin: The nodes' coordinates before the motion.
        amplitudes: The θ_k, which are real and linearly independent.
        modes: The D_k.
        error: That of their interpolation, or None if the displacement split exactly.
    """

    domain: mesh.Mesh
    origin: Array
    amplitudes: Coefficients
    modes: tuple[fem.Function, ...]
    error: float | None = None

    @property
    def nodes(self) -> Array:
        """The positions ``(cells, nodes, dim)`` before the motion, ghost cells included."""
        geometry = self.domain.geometry
        return self.origin[geometry.dofmaps[0], : geometry.dim]

    @property
    def has_affine_cells(self) -> bool:
        """Whether the cells are simplices with straight edges."""
        return self.domain.geometry.dofmaps[0].shape[1] == self.domain.geometry.dim + 1

    def on_cells(self, mode: fem.Function) -> Array:
        """A mode's values, shaped as ``nodes``."""
        by_node = mode.x.array.real.reshape(-1, self.domain.geometry.dim)
        return by_node[mode.function_space.dofmap.list]

    def nodes_at(self, value: Array) -> Array:
        """``nodes``, moved for one point ``(parameters,)``."""
        nodes = self.nodes
        for amplitude, mode in zip(self.amplitudes(value[None])[0].real, self.modes, strict=True):
            nodes += amplitude * self.on_cells(mode)
        return nodes

    def gradients(self) -> Array:
        """``∇D_k`` as ``(cells, points, modes, dim, dim)``, at the nodes, or once if constant."""
        dim = self.domain.geometry.dim
        element = ufl.domain.as_domain(self.domain).ufl_coordinate_element().basix_element
        points = element.points[:1] if self.has_affine_cells else element.points
        slopes = element.tabulate(1, points)[1:, :, :, 0]

        def by_reference(values: Array) -> Array:
            return np.einsum("cni,jpn->cpij", values - values[:, :1], slopes)

        inverse = np.linalg.inv(by_reference(self.nodes))
        gradients = np.empty((*inverse.shape[:2], len(self.modes), dim, dim))
        for index, mode in enumerate(self.modes):
            gradients[:, :, index] = by_reference(self.on_cells(mode)) @ inverse
        return gradients

    @contextmanager
    def moved(self, value: Array) -> Iterator[None]:
        """The mesh has its shape at one point ``(parameters,)`` inside this context."""
        geometry, nodes = self.domain.geometry, self.nodes_at(value)
        saved = geometry.x.copy()
        try:
            geometry.x[geometry.dofmaps[0], : geometry.dim] = nodes
            yield
        finally:
            geometry.x[:] = saved
