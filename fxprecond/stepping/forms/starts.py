"""The start of a loop: what the Functions hold, or ``initial=``."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.splitting.compiler import Compiler, Family
from fxprecond.forms.splitting.splitter import Key
from fxprecond.forms.unknowns.dirichlet import Boundary
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.form_space import same_dofs
from fxprecond.stepping.forms.pieces import Piece
from fxprecond.stepping.forms.updates import Updates

_MEND = (
    "Give a number, a Function, a function of x or a UFL expression; for blocks a list of them; or "
    "a mapping from keys of previous to these, such as {u_old: u0, v_old: v0}."
)

#: A field in one piece of a block.
type Part = tuple[int, Piece, Any]


def is_formula(field: Any) -> bool:
    return isinstance(field, ufl.classes.Expr) and not isinstance(field, fem.Function)


def start_parts(
    initial: Any, updates: Updates, unknowns: Sequence[fem.Function]
) -> list[list[Part]]:
    """For each slot its fields, of which a later one overwrites an earlier one."""
    wholes = [Piece((), each.function_space, 0) for each in unknowns]
    if not isinstance(initial, Mapping):
        fields = initial if isinstance(initial, list | tuple) else [initial] * len(unknowns)
        if len(fields) != len(unknowns) or isinstance(initial, str):
            raise Error(f"initial={initial!r} is no start for this loop. {_MEND}")
        initial = dict(zip(unknowns, fields, strict=True))
    chosen = {id(key): field for key, field in initial.items() if field is not None}
    if chosen.keys() - set(map(id, [*unknowns, *updates.keys])):
        raise Error(f"A key of initial is not the solution, nor a key of previous. {_MEND}")
    held: list[list[Part]] = [[] for _ in range(updates.slots)]
    own: list[list[Part]] = [[] for _ in range(updates.slots)]
    for index, key in enumerate(updates.keys):
        slot, block, piece = updates.places[index]
        held[slot].append((block, piece, key))
        own[slot] += [(block, piece, chosen[id(key)])] if id(key) in chosen else []
    present = [(block, wholes[block], each) for block, each in enumerate(unknowns)]
    given = [(block, piece, chosen[id(u)]) for block, piece, u in present if id(u) in chosen]
    # The solution at the start is the one that the first step takes for the last.
    last = [slot for slot in updates.origins if updates.origins[slot] == 0]
    present += [part for slot in last for part in held[slot]]
    first = [*present, *given, *(part for slot in last for part in own[slot])]
    return [first] + [
        [*first, *held[slot], *given, *own[slot]]
        if slot in updates.copies
        else held[slot] + own[slot]
        for slot in range(1, updates.slots)
    ]


def start_families(
    slots: list[list[Part]], dofs: Dofs, compiler: Compiler, frozen: Any
) -> list[list[Family]]:
    """Each slot as a sum of families. ``frozen`` copies an expression's data. Collective."""
    made: dict[tuple[object, ...], list[tuple[Array, Family]]] = {}
    found: list[list[Family]] = []
    for parts in slots:
        found.append([])
        taken = np.zeros(dofs.owned, bool)
        for block, piece, field in reversed(parts):
            if (key := (block, piece.path, id(field))) not in made:
                leaves = [each for each in piece.within(vectors=False) if not each.is_mixed]
                made[key] = [
                    _formula(frozen(field), piece, leaf, block, dofs, compiler)
                    if is_formula(field)
                    else _fixed(field, piece, leaf, block, dofs)
                    for leaf in leaves
                ]
            for rows, family in made[key]:
                if dofs.comm.allreduce(int((mine := rows & ~taken).any())):
                    found[-1].append(_masked(family, mine))
                taken |= rows
    return found


def _masked(family: Family, rows: Array) -> Family:
    return Family(family.regions, family.evaluate, lambda entries: family.embed(entries) * rows)


def _formula(
    field: Any, piece: Piece, leaf: Piece, block: int, dofs: Dofs, compiler: Compiler
) -> tuple[Array, Family]:
    """It is split and interpolated as the values of a Dirichlet condition on all dofs would be."""
    with collective(dofs.comm):
        if field.ufl_shape != tuple(piece.space.value_shape) or extract_type(field, ufl.Argument):
            raise Error(
                f"An expression of initial has the shape {field.ufl_shape}, or holds a test or "
                f"trial function. Give one of the shape {tuple(piece.space.value_shape)}."
            )
    V, places = leaf.space.collapse() if leaf.path else (leaf.space, None)
    values = fem.Function(V)
    if places is None:
        bc = fem.dirichletbc(values, np.arange(len(values.x.array) // V.dofmap.bs, dtype=np.int32))
    else:
        pairs: Any = np.sort(np.ravel(places)), np.argsort(np.ravel(places))
        pairs = [each.astype(np.int32) for each in pairs]
        bc = fem.dirichletbc(values, pairs, leaf.space)
    boundary = Boundary([bc], {values: leaf.of(field, piece.offset)}, dofs)
    # Blocks may share a space, and then each has the condition.
    families = boundary.families(compiler)
    rows = _rows(leaf, block, dofs)
    sharing = [at for at, W in enumerate(dofs.spaces) if W is dofs.spaces[block]]
    return rows, families[sharing.index(block)]


def _fixed(field: Any, piece: Piece, leaf: Piece, block: int, dofs: Dofs) -> tuple[Array, Family]:
    whole = fem.Function(dofs.spaces[block])
    with collective(dofs.comm):
        try:
            if isinstance(field, fem.Function) and same_dofs(
                field.function_space, whole.function_space
            ):
                whole.x.array[:] = field.x.array
            elif isinstance(field, fem.Function):
                inner = leaf._replace(path=leaf.path[len(piece.path) :])
                leaf.view(whole).interpolate(inner.view(field))
            elif isinstance(field, numbers.Real):
                shape = len(leaf.components)
                leaf.view(whole).interpolate(lambda x: np.full((shape, x.shape[1]), float(field)))
            elif callable(field):
                own = slice(leaf.offset - piece.offset, leaf.components.stop - piece.offset)
                leaf.view(whole).interpolate(lambda x: np.atleast_2d(field(x))[own])
            else:
                raise TypeError(f"it is a {type(field).__name__}")
            if not np.isfinite(whole.x.array).all():
                raise ValueError("it holds NaN or infinity")
        except (RuntimeError, TypeError, ValueError, AssertionError) as error:
            raise Error(f"initial cannot be put in its space: {error}. {_MEND}") from error
    span = dofs.slices[block]
    vector = dofs.vector(block, whole.x.array[: span.stop - span.start])
    family = Family({Key(): []}, lambda weights: weights[0] * vector, np.asarray)
    return _rows(leaf, block, dofs), family


def _rows(leaf: Piece, block: int, dofs: Dofs) -> Array:
    """Flags the owned dofs of a piece."""
    span, layout = dofs.slices[block], leaf.space.dofmap
    return (
        dofs.vector(block, np.isin(np.arange(span.stop - span.start) // layout.bs, layout.list))
        != 0
    )
