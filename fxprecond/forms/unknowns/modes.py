"""Simple functions of a space, as blocks on its owned dofs: constants and rigid motions."""

import itertools

import basix
import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.dofs import Dofs, Field


def constants(dofs: Dofs) -> Array:
    """The function 1 in each scalar field or component that can hold it."""
    found = [(field.rows, _one(field)) for field in dofs.fields]
    found = [(rows, one) for rows, one in found if one is not None]
    block = blocks.zeros(dofs.owned, len(found))
    for column, (rows, one) in enumerate(found):
        block[rows, column] = one
    return block


def _one(field: Field) -> Array | None:
    element = field.space.ufl_element()
    if field.points is not None or element.is_real:
        return np.ones(len(field.rows))
    if element.reference_value_shape or element.map_type != basix.MapType.identity:
        return None
    if element.embedded_subdegree < 0 or field.space.element.needs_dof_transformations:
        return None
    local = element.basix_element.interpolation_matrix.sum(axis=1)
    _, places = np.unique(field.space.dofmap.list, return_index=True)
    return local[places[: len(field.rows)] % len(local)]


def rigid_motions(dofs: Dofs) -> Array | None:
    """The translations and rotations, if the unknown is one displacement at nodes."""
    V, *others = dofs.spaces
    dim = V.mesh.geometry.dim
    if others or V.ufl_element().is_mixed or tuple(V.value_shape) != (dim,) or dim == 1:
        return None
    if len(dofs.fields) != dim or dofs.fields[0].points is None:
        return None
    low, side = dofs.box
    planes = list(itertools.combinations(range(dim), 2))
    block = np.hstack([constants(dofs), blocks.zeros(dofs.owned, len(planes))])
    for column, (i, j) in enumerate(planes, dim):
        for moved, along, sign in ((i, j, -1), (j, i, 1)):
            field = dofs.fields[moved]
            assert field.points is not None
            block[field.rows, column] = sign * (field.points[:, along] - low[along]) / side
    return np.asfortranarray(block)
