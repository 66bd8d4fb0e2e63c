"""The parts of a Function in a mixed or vector space, in UFL."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.forms.splitting.scalar_tree import Expr


class Piece(NamedTuple):
    """A subspace, or the whole."""

    path: tuple[int, ...]
    space: fem.FunctionSpace
    offset: int  # of its first component among the whole's

    @property
    def components(self) -> range:
        return range(self.offset, self.offset + math.prod(self.space.value_shape))

    def of(self, whole: Expr, first: int = 0) -> Expr:
        """This part of an expression whose components begin at ``first``."""
        shape = tuple(self.space.value_shape)
        if shape == whole.ufl_shape:
            return whole
        entries = np.empty(len(self.components), object)
        for place, component in enumerate(self.components):
            entries[place] = whole[
                tuple(map(int, np.unravel_index(component - first, whole.ufl_shape)))
            ]
        return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]

    def view(self, whole: fem.Function) -> fem.Function:
        """A Function that shares its values with this part of the whole."""
        for index in self.path:
            whole = whole.sub(index)
        return whole

    def within(self, *, vectors: bool = True) -> Iterator["Piece"]:
        """Itself, and all of its parts. A vector's components count only with ``vectors``."""
        yield self
        if self.is_mixed or (vectors and len(self.space.value_shape) == 1):
            offset = self.offset
            for index in range(self.space.num_sub_spaces):
                part = Piece((*self.path, index), self.space.sub(index), offset)
                yield from part.within(vectors=vectors)
                offset = part.components.stop

    @property
    def is_mixed(self) -> bool:
        return self.space.ufl_element().is_mixed


def views_of(wholes: Iterable[fem.Function], given: Iterable[Any]) -> dict[Expr, Expr]:
    """Those Functions in some forms that are ``w.sub(i)`` of one of the ``wholes``, as its parts.

    They share its values, so in a script they change with it.
    """
    found: dict[Expr, Expr] = {}
    functions = {x for each in given for x in extract_type(each, fem.Function)}
    for whole in wholes:
        for view in functions:
            if view is not whole and view.x._cpp_object is whole.x._cpp_object:
                path = tuple(view.function_space.component())
                pieces = Piece((), whole.function_space, 0).within()
                found[view] = next(piece for piece in pieces if piece.path == path).of(whole)
    return found


def replaced(given: Any, *mappings: dict[Expr, Expr]) -> Any:
    """A form or an expression after each of these replacements, in turn."""
    for mapping in mappings:
        given = ufl.replace(given, mapping) if mapping else given
    return given
