"""The link between the user's Constants and the parameters."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameter, Parameters


class Symbol(fem.Constant):
    """One parameter inside a form. It stands in for the user's Constant, which is left alone."""

    def __init__(self, domain: ufl.Mesh, name: str) -> None:
        super().__init__(domain, blocks.SCALAR.type(0))
        self.name = name


class Symbols:
    """The ``parameters=`` argument of ``from_forms``, checked.

    Attributes:
        parameters: The distinct parameters, in the order given.
        entries: For each of the user's Constants, an array of its shape with a ``Symbol`` or a
            number in each place.
    """

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise Error(
                "parameters must map each fem.Constant to its fx.Parameter, such as "
                f"{{nu: fx.Parameter('nu', 0.1, 1)}}; got {type(given).__name__}."
            )
        self._symbols: dict[Parameter, Symbol] = {}
        self.entries = {constant: self._bind(constant, given[constant]) for constant in given}
        self.parameters = Parameters(self._symbols)
        self.set(self.parameters.draw(1, 0)[0])

    def _bind(self, constant: Any, given: Any) -> Array:
        if not isinstance(constant, fem.Constant):
            raise Error(
                f"A key of parameters is a {type(constant).__name__}. Each key must be a whole "
                "fem.Constant of the forms; a vector Constant maps to a list of fx.Parameter."
            )
        entries = np.array(given, dtype=object)
        if not all(isinstance(entry, Parameter | numbers.Number) for entry in entries.flat):
            raise Error(
                f"parameters maps a Constant to {given!r}. Give an fx.Parameter(name, low, high), "
                "or for a vector or tensor Constant a list of them with the Constant's shape."
            )
        if entries.shape != constant.ufl_shape:
            raise Error(
                f"A Constant of shape {constant.ufl_shape} is mapped to parameters of shape "
                f"{entries.shape}. Give each component an fx.Parameter, or a number to fix it."
            )
        for place, entry in np.ndenumerate(entries):
            if isinstance(entry, Parameter):
                symbol = Symbol(constant.ufl_domain(), entry.name)
                entries[place] = self._symbols.setdefault(entry, symbol)
        return entries

    def set(self, value: Array) -> None:
        """Give the symbols their values at one point ``(parameters,)``."""
        for symbol, number in zip(self._symbols.values(), value, strict=True):
            symbol.value = number

    def check_used(self, used: list[fem.Constant]) -> None:
        """Refuse a Constant that is not among those ``used``, and used ones that are not finite."""
        for constant, entries in self.entries.items():
            if not any(constant is other for other in used):
                names = ", ".join(e.name for e in entries.flat if isinstance(e, Symbol))
                raise Error(
                    f"The Constant of parameter {names or '(none)'} is not in the forms, outputs "
                    "or boundary conditions. Build them from that very Constant, not from its "
                    "value. If it was interpolated into boundary data, give boundary_values=."
                )
        for constant in used:
            if constant not in self.entries and not np.isfinite(constant.value).all():
                raise Error(
                    f"A Constant in the forms has the value {constant.value}. Give it a finite "
                    "one, or make it a parameter."
                )
