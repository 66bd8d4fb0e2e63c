"""``previous=``: which part of the solution each key follows, and the matrix of the updates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.compute_form_data import preprocess_form

from fxprecond.base.errors import Error
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.nonlinear.forms.polynomials import Polynomials
from fxprecond.nonlinear.forms.reading import StepReader
from fxprecond.nonlinear.forms.scalar_steps import Steps
from fxprecond.stepping.forms.pieces import Piece, replaced, views_of

_OWN_FIELD = "Make it a field of the solution, in a mixed space, with its update as an equation."
_OLD_SOLUTION = (
    "If it is a function s of the solution alone, keep the earlier solution in its place: give "
    "ufl.replace(F, {s_old: ufl.replace(s, {u: u_old})}), with previous={u_old: u}. If not, make "
    "it a field of the solution, with its update as an equation."
)


class Origin(NamedTuple):
    """What a key's value is a multiple of: some consecutive components of a state."""

    key: int | None  # None for the solution
    block: int
    offset: int


class Place(NamedTuple):
    """Where a key is held. Each slot is a whole state, of which it may need only a piece."""

    slot: int
    block: int
    piece: Piece


class Updates:
    """The Functions' part of ``previous``, checked.

    Attributes:
        values: What each key takes.
        places: Likewise, where it is held.
        origins: For each slot that is a plain copy of another, that other.
        program: As in ``Scheme``.
    """

    def __init__(
        self,
        previous: Mapping[fem.Function, Any],
        unknowns: Sequence[fem.Function],
        symbols: Symbols,
    ) -> None:
        self.keys, self._unknowns, self._steps = list(previous), unknowns, Steps()
        values = [_checked(key, value, unknowns) for key, value in previous.items()]
        views = views_of([*unknowns, *self.keys], values)
        self.values = [replaced(value, views) for value in values]
        scalars = {
            constant: ufl.as_tensor(entries.tolist()) if entries.ndim else ufl.as_ufl(entries[()])
            for constant, entries in symbols.entries.items()
        }
        states = [unknowns, *([key] for key in self.keys)]
        self._read = StepReader(self._steps, states, symbols.parameters.names)
        rows = [
            self._row(key, replaced(value, scalars))
            for key, value in zip(self.keys, self.values, strict=True)
        ]
        self.origins: dict[int, int] = {}
        self.slots, self.places = 1, dict[int, Place]()
        self._place(rows)
        table = np.full((self.slots, self.slots), self._steps.zero)
        for index, row in enumerate(rows):
            own = table[self.places[index].slot]
            own[:] = self._steps.zero
            for source, factor in row.items():
                slot = 0 if source.key is None else self.places[source.key].slot
                own[slot] = self._steps("Add", int(own[slot]), factor)
        self.program = self._steps.program(table[1:].ravel().tolist())

    def _row(self, key: fem.Function, value: Expr) -> dict[Origin, int]:
        """The factor of each source, as a step."""
        steps, lowered, rows = self._steps, preprocess_form(value, False), []
        for division in extract_type(value, ufl.classes.Division):
            divisor = division.ufl_operands[1]
            divisor = divisor.ufl_operands[0] if isinstance(divisor, ufl.classes.Power) else divisor
            if type(divisor) is fem.Constant and not divisor.value.any():
                raise Error(
                    f"The update of {key.name!r} divides by a Constant that holds 0. If that is "
                    "dt, set it to the loop's step before this call."
                )
        for component, part in enumerate(np.ndindex(key.ufl_shape)):
            parted = Polynomials(steps)(self._read(lowered, "A value of previous", part))
            row: dict[Origin, int] = {}
            if parted.rest != steps.zero or any(len(fields) != 1 for _, fields in parted.terms):
                raise Error(
                    f"The update of {key.name!r} is not linear in the solution and the keys of "
                    "previous, and only a linear one keeps a state within the basis. Keep the "
                    "earlier solution itself, as in {u_old: u}, and put the function of it in the "
                    "form, as in (H(u) - H(u_old)) / dt. A running maximum cannot be kept."
                )
            for (thetas, (field,)), datum in parted.terms.items():
                slot, own = steps.key(field)
                if own.derivatives or steps.depends[datum]:
                    raise Error(
                        f"The update of {key.name!r} holds a derivative, or a factor that varies "
                        f"in space, so it leaves the solution's space. {_OLD_SOLUTION}"
                    )
                shape = (self.keys[slot - 1] if slot else self._unknowns[own.of]).ufl_shape
                offset = int(np.ravel_multi_index(own.part, shape)) if shape else 0
                source = Origin(slot - 1 if slot else None, own.of, offset - component)
                factor = steps.product([*thetas, datum])
                row[source] = steps("Add", row.get(source, steps.zero), factor)
            rows.append(row)
        if any(row != rows[0] for row in rows):
            raise Error(f"The update of {key.name!r} mixes its components. {_OWN_FIELD}")
        return rows[0]

    def _position(self, source: Origin) -> tuple[int, int] | None:
        """Its block and first component in the solution, if that is known by now."""
        if source.key is None:
            return source.block, source.offset
        place = self.places.get(source.key)
        return place and (place.block, place.piece.offset + source.offset)

    def _place(self, rows: list[dict[Origin, int]]) -> None:
        while len(self.places) < len(rows):
            known = (
                (index, source)
                for index, row in enumerate(rows)
                for source in row
                if index not in self.places and self._position(source)
            )
            if not (found := next(known, None)):
                name = next(key.name for at, key in enumerate(self.keys) if at not in self.places)
                raise Error(
                    f"The update of {name!r} never takes anything from the solution. Map it to the "
                    "new solution, as in previous={u_old: u}, or leave it out to freeze it."
                )
            self.places[found[0]] = self._new_place(*found, rows[found[0]])
        for index, row in enumerate(rows):
            if len(set(map(self._position, row))) > 1:
                raise Error(
                    f"The update of {self.keys[index].name!r} mixes different fields. "
                    + _OLD_SOLUTION
                )

    def _new_place(self, index: int, source: Origin, row: dict[Origin, int]) -> Place:
        key, (block, offset) = self.keys[index], self._position(source) or (0, 0)
        whole, own = self._unknowns[block].function_space, key.function_space
        fitting = (
            piece
            for piece in Piece((), whole, 0).within()
            if piece.offset == offset and piece.space.ufl_element() == own.ufl_element()
        )
        piece = next(fitting, None)
        if piece is None or own.mesh._cpp_object is not whole.mesh._cpp_object:
            raise Error(
                f"The key {key.name!r} of previous is not in the space of the solution, or of the "
                "field that it takes. Put it there, or write that field in the form in its place."
            )
        if row == {source: self._steps.one}:
            origin = 0 if source.key is None else self.places[source.key].slot
            taken = {
                other.slot
                for other in self.places.values()
                if other.block == block and set(other.piece.components) & set(piece.components)
            }
            # The copies of several fields share a slot.
            for slot in (x for x in self.origins if self.origins[x] == origin and x not in taken):
                return Place(slot, block, piece)
            self.origins[self.slots] = origin
        self.slots += 1
        return Place(self.slots - 1, block, piece)

    @property
    def copies(self) -> list[int]:
        """The slots that hold the solution, or an earlier one."""
        found = [0]
        for slot, origin in self.origins.items():
            found += [slot] * (origin in found)
        return found


def _checked(key: fem.Function, value: Any, unknowns: Sequence[fem.Function]) -> Expr:
    if key.ufl_element().is_quadrature:
        raise Error(
            f"The key {key.name!r} of previous is a state at quadrature points, as in plasticity. "
            "A reduced loop holds its states in the solution's basis, and cannot keep one."
        )
    if any(key.x._cpp_object is each.x._cpp_object for each in unknowns):
        raise Error(
            "A key of previous is the solution itself. Each key is a Function of an earlier state, "
            "and takes its value after a step: previous={u_old: u}."
        )
    if len(key.function_space.component()):
        raise Error("A key of previous is w_old.sub(i). Give the whole: previous={w_old: w}.")
    value = value.ufl_expression if isinstance(value, fem.Expression) else value
    if not isinstance(value, ufl.classes.Expr) or ufl.algorithms.extract_arguments(value):
        raise Error(
            f"previous maps {key.name!r} to a {type(value).__name__}. Give the new solution, "
            "another key, or a UFL expression that is linear in them."
        )
    if value.ufl_shape != key.ufl_shape:
        raise Error(
            f"previous maps {key.name!r}, of shape {key.ufl_shape}, to a value of shape "
            f"{value.ufl_shape}. For one field of a mixed solution w, give w.sub(i)."
        )
    if not np.isfinite(key.x.array).all():
        raise Error(f"The key {key.name!r} holds NaN or infinity. Its values are the start.")
    return value
