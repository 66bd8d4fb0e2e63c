"""The link between the user's Constants and the parameters."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.forms.splitting.regions import Regions, check_regions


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
        regions: For each Function with ``fx.Regions``, its tags, and such an array for each.
    """

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise Error(
                "parameters must map each fem.Constant to its fx.Parameter, such as "
                f"{{nu: fx.Parameter('nu', 0.1, 1)}}; got {type(given).__name__}."
            )
        self._symbols: dict[Parameter, Symbol] = {}
        self.entries: dict[fem.Constant, Array] = {}
        self.regions: dict[fem.Function, tuple[mesh.MeshTags, dict[int, Array]]] = {}
        for key, item in given.items():
            if isinstance(item, Regions):
                check_regions(key, item)
                values = {int(tag): self._bind(key, x) for tag, x in item.values.items()}
                self.regions[key] = item.tags, values
            elif isinstance(key, fem.Constant):
                self.entries[key] = self._bind(key, item)
            elif isinstance(key, fem.Function):
                raise Error(
                    "A key of parameters is a Function. Map a DG0 Function of material values to "
                    "fx.Regions(cell_tags, {tag: fx.Parameter(name, low, high)}). To scale any "
                    "other, multiply it by a Constant in the forms."
                )
            else:
                raise Error(
                    f"A key of parameters is a {type(key).__name__}. Each key must be a whole "
                    "fem.Constant of the forms; a vector Constant maps to a list of fx.Parameter."
                )
        self.parameters = Parameters(self._symbols)
        self.set(self.parameters.draw(1, 0)[0])

    def _bind(self, key: fem.Constant | fem.Function, given: Any) -> Array:
        entries, kind = np.array(given, dtype=object), type(key).__name__
        is_range = entries.shape == (2,) != key.ufl_shape and not any(
            isinstance(entry, Parameter) for entry in entries
        )
        if is_range or not all(isinstance(x, Parameter | numbers.Number) for x in entries.flat):
            raise Error(
                f"parameters maps a {kind} to {given!r}. Give an fx.Parameter(name, low, high), "
                f"or for a vector or tensor {kind} a list of them with the {kind}'s shape."
            )
        if entries.shape != key.ufl_shape:
            raise Error(
                f"A {kind} of shape {key.ufl_shape} is mapped to parameters of shape "
                f"{entries.shape}. Give each component an fx.Parameter, or a number to fix it."
            )
        domain = (key.function_space if isinstance(key, fem.Function) else key).ufl_domain()
        for place, entry in np.ndenumerate(entries):
            if isinstance(entry, Parameter):
                symbol = Symbol(domain, entry.name)
                entries[place] = self._symbols.setdefault(entry, symbol)
        return entries

    def __getitem__(self, name: str) -> Symbol:
        return next(symbol for symbol in self._symbols.values() if symbol.name == name)

    def set(self, value: Array) -> None:
        """Give the symbols their values at one point ``(parameters,)``."""
        for symbol, number in zip(self._symbols.values(), value, strict=True):
            symbol.value = number

    def check_used(self, used: list[fem.Constant | fem.Function]) -> None:
        """Refuse a key that is not among those ``used``, and used Constants that are not finite."""
        for function in self.regions:
            if not any(function is other for other in used):
                raise Error(
                    f"The Function {function.name!r} has fx.Regions, but is not in the forms or "
                    "outputs. Build them from that very Function, not from one computed from it."
                )
        for constant, entries in self.entries.items():
            if not any(constant is other for other in used):
                names = ", ".join(e.name for e in entries.flat if isinstance(e, Symbol))
                raise Error(
                    f"The Constant of parameter {names or '(none)'} is not in the forms, outputs "
                    "or boundary conditions. Build them from that very Constant, not from its "
                    "value. If it was interpolated into boundary data, give boundary_values=."
                )
        for constant in (item for item in used if isinstance(item, fem.Constant)):
            if constant not in self.entries and not np.isfinite(constant.value).all():
                raise Error(
                    f"A Constant in the forms has the value {constant.value}. Give it a finite "
                    "one, or make it a parameter."
                )
