"""Vectors that the user has assembled, alone or in sums with forms."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.arguments import check_data
from fxprecond.forms.symbolic import Expr
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.form_space import same_dofs
from fxprecond.problem.affine_problem import require_complex
from fxprecond.problem.singular import listed_vectors

_VECTOR = PETSc.Vec | la.Vector | np.ndarray


@dataclass(frozen=True, eq=False)
class Summands:
    """A load or an output as forms, each perhaps in blocks, plus multiples of vectors."""

    forms: list[Any] = field(default_factory=list)
    vectors: list[tuple[Expr, Array]] = field(default_factory=list)  # on the owned dofs


def summands(given: Any, dofs: Dofs, name: str) -> Summands:
    """Sort a form, a vector, a pair ``(coefficient, either)``, or a list of these."""
    found = Summands()
    is_sum = isinstance(given, list | tuple) and not _is_pair(given)
    is_sum = is_sum and any(
        _is_pair(item) or (isinstance(item, _VECTOR) and len(dofs.spaces) == 1) for item in given
    )
    for item in given if is_sum else [given]:
        factor, data = item if _is_pair(item) else (1, item)
        factor = ufl.as_ufl(factor)
        varying = (ufl.Coefficient, ufl.Argument, ufl.classes.GeometricQuantity)
        if factor.ufl_shape or extract_type(factor, varying):
            raise Error(f"A coefficient in {name} must be a scalar made of numbers and Constants.")
        if isinstance(data, _VECTOR):
            found.vectors.append((factor, _owned(data, dofs, None, name)))
        elif isinstance(data, list | tuple) and any(isinstance(x, _VECTOR) for x in data):
            for block, part in enumerate(data):
                if isinstance(part, _VECTOR):
                    found.vectors.append((factor, _owned(part, dofs, block, name)))
            rest = [None if isinstance(part, _VECTOR) else part for part in data]
            found.forms.append(_scaled(factor, rest))
        else:
            found.forms.append(_scaled(factor, data) if _is_pair(item) else data)
    for factor, _ in found.vectors:
        check_data(factor, name)
    return found


def _is_pair(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    if isinstance(item[0], int) and item[0] == 0:
        return False  # an empty block
    is_data = isinstance(item[1], _VECTOR | ufl.Form | fem.Function | list | tuple)
    return is_data and isinstance(item[0], numbers.Number | ufl.classes.Expr)


def _scaled(factor: Expr, form: Any) -> Any:
    if isinstance(form, list | tuple):
        return [_scaled(factor, block) for block in form]
    if not isinstance(form, ufl.Form):
        return form
    return ufl.Form([each.reconstruct(factor * each.integrand()) for each in form.integrals()])


def _owned(vector: Any, dofs: Dofs, block: int | None, name: str) -> Array:
    """A copy of the owned entries, as rows of the whole vector."""
    if isinstance(vector, la.Vector):
        entries = vector.array[: vector.index_map.size_local * vector.block_size]
    elif isinstance(vector, PETSc.Vec):
        nested = vector.getNestSubVecs() if vector.getType() == "nest" else [vector]
        entries = np.concatenate([each.array_r for each in nested])
    else:
        entries = vector
    block = 0 if len(dofs.spaces) == 1 and block is None else block
    if block is not None and block >= len(dofs.spaces):
        raise Error(f"{name} has more blocks than a, which has {len(dofs.spaces)}.")
    rows = slice(0, dofs.owned) if block is None else dofs.slices[block]
    count = ghosted = rows.stop - rows.start
    if block is not None and isinstance(vector, np.ndarray):
        layout = dofs.spaces[block].dofmap
        ghosted += layout.index_map.num_ghosts * layout.index_map_bs
    if entries.shape not in ((count,), (ghosted,)) or entries.dtype.kind not in "iufc":
        raise Error(
            f"A vector in {name} has shape {entries.shape} and type {entries.dtype}, where the "
            f"space has {count} owned unknowns. Assemble it on the solution's space."
        )
    if blocks.is_foreign(entries):
        require_complex(f"A vector in {name}")
    whole = np.zeros(dofs.owned, blocks.SCALAR)
    whole[rows] = entries[:count]
    return whole


def function_block(given: Any, dofs: Dofs, name: str) -> Array | None:
    """Functions, vectors or a ``PETSc.NullSpace``, as a block on the owned dofs."""
    items = [] if given is None else listed_vectors(given, dofs.owned)
    return np.column_stack([_column(item, dofs, None, name) for item in items]) if items else None


def _column(item: Any, dofs: Dofs, block: int | None, name: str) -> Array:
    if isinstance(item, list | tuple) and block is None and len(item) == len(dofs.spaces):
        parts = (_column(x, dofs, index, name) for index, x in enumerate(item) if x is not None)
        return sum(parts, np.zeros(dofs.owned, blocks.SCALAR))
    if isinstance(item, _VECTOR):
        return _owned(item, dofs, block, name)
    if isinstance(item, fem.Function):
        places = range(len(dofs.spaces)) if block is None else [block]
        matches = [index for index in places if same_dofs(item.function_space, dofs.spaces[index])]
        if len(matches) == 1:
            return _owned(item.x, dofs, matches[0], name)
    raise Error(
        f"{name} must be a list of fem.Functions in the solution's space, or a PETSc.NullSpace. "
        "In a mixed space W, make a fem.Function(W) and interpolate into its sub(i). With blocks, "
        "an item may be a list of one Function or None for each block."
    )
