"""The arguments that make a problem one in time, and the parameters that stand in for them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameter, Parameters


class InTime(NamedTuple):
    """The arguments of ``from_forms`` and ``from_matrices`` that bear on time, as given."""

    time_derivatives: Any
    inputs: Any
    initial: Any
    nullspace: Any

    def derivatives(self) -> dict[int, Any]:
        given = self.time_derivatives
        if given is None:
            raise Error(
                "inputs=, initial= and feedthrough= are for a problem in time. Give "
                "time_derivatives= too, such as {1: m} for m(u', v) + a(u, v) = L(v)."
            )
        if not isinstance(given, Mapping) or not given or not set(given) <= {1, 2}:
            raise Error(
                "time_derivatives must map the order of a derivative, 1 or 2, to its form or "
                "matrix: {1: m} for heat, or {1: c, 2: m} for damped vibration."
            )
        return {int(order): given[order] for order in sorted(given)}

    @contextmanager
    def building(self) -> Iterator[None]:
        """A null space must be one of the mass too, which the checks of a steady one do not say."""
        try:
            yield
        except Error as error:
            if self.nullspace is None or "nullspace" not in str(error):
                raise
            raise Error(
                "A problem in time needs no nullspace= where it has mass: a floating body warms up "
                "or moves off as it should. Give only what has none, such as a constant pressure. "
                f"{error}"
            ) from None

    @property
    def is_steady(self) -> bool:
        if isinstance(self.initial, str) and self.initial != "steady":
            raise Error(f"initial={self.initial!r} is not known. Give a field, or 'steady'.")
        return isinstance(self.initial, str)

    def fields(self) -> dict[int, Any]:
        """The initial field (0) and velocity (1), as far as they are given."""
        given = self.initial if isinstance(self.initial, Mapping) else {0: self.initial}
        if not set(given) <= set(range(max(self.derivatives()))):
            raise Error(
                f"initial has the keys {list(given)}. It maps 0 to the initial field and, in a "
                "problem of second order only, 1 to the initial velocity."
            )
        return {} if self.is_steady else {k: u for k, u in given.items() if u is not None}


@dataclass(frozen=True)
class Variables:
    """The Laplace variable and the inputs, as further parameters under names that are free."""

    parameters: Parameters  # the user's
    inputs: dict[str, Parameter]  # by the user's names
    s: Parameter
    constant: Parameter  # switches on all that no input drives
    imaginary: Parameter

    @classmethod
    def of(cls, parameters: Iterable[Parameter], inputs: Iterable[Any]) -> Self:
        own = Parameters(parameters, may_be_empty=True)
        taken = {"pi", *own.names}

        def fresh(wanted: str, low: float, high: float) -> Parameter:
            name = re.sub(r"\W|^(?=\d)", "_", wanted, flags=re.ASCII)
            while name in taken:
                name += "_"
            taken.add(name)
            return Parameter(name, low, high)

        names = list(dict.fromkeys(inputs))
        for name in names:
            if not isinstance(name, str) or not name:
                raise Error(f"An input's name is text, such as 'power'; got {name!r}.")
            if name in own.names:
                raise Error(f"{name!r} names both a parameter and an input. Rename one of them.")
        return cls(
            own,
            {name: fresh(name, -1, 1) for name in names},
            fresh("s_real", 0.5, 2),
            fresh("constant", 0, 1),
            fresh("s_imag", 0, 1),
        )

    @property
    def extended(self) -> Parameters:
        """Those of the stationary problem, in the order of ``Timing.points``."""
        return Parameters(
            [*self.parameters, *self.inputs.values(), self.constant, self.s, self.imaginary]
        )

    def inputs_in(self, text: str) -> list[str]:
        words = set(re.findall(r"\w+", text))
        return [name for name, symbol in self.inputs.items() if symbol.name in words]

    def without_inputs(self, text: str) -> str:
        """The coefficient with every input at zero."""
        symbols = {symbol.name for symbol in self.inputs.values()}
        return re.sub(r"\w+", lambda word: "0" if word[0] in symbols else word[0], text)

    def order_of(self, text: str) -> int:
        """The power of s in a coefficient, of which it is always a plain factor."""
        return sum(
            int(power or 1) for power in re.findall(rf"\b{self.s.name}\b(?:\*\*(\d))?", text)
        )

    def with_complex_s(self, text: str) -> str:
        return re.sub(rf"\b{self.s.name}\b", f"({self.s.name} + 1j*{self.imaginary.name})", text)

    def times_s(self, text: str, order: int) -> str:
        return f"({text})*{self.s.name}**{order}" if order else text
