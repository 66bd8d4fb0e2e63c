"""What a model in time knows beside its stationary system, and its section of a model file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.model.archive import Archive
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.transient.model.timing import Timing


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    timing: Timing
    duration: float
    max_frequency: float
    #: The initial field is affine, and lies in the span of the first few basis vectors.
    shares: Coefficients
    start: Array  # (terms, those vectors)
    #: The constant part of each field in the lift's terms, and then in the basis: (rows, fields).
    levels: Array
    rings: bool  # whether the system has lightly damped modes

    @property
    def parameters(self) -> Parameters:
        """The user's."""
        return self.shares.parameters

    def start_at(self, values: Array, size: int) -> Array:
        """The initial field's coefficients, ``(points, size)``."""
        coefficients = np.zeros((len(values), size))
        if len(self.shares):
            coefficients[:, : self.start.shape[1]] = self.shares(values).real @ self.start
        return coefficients

    @property
    def header(self) -> dict[str, Any]:
        return {
            "inputs": self.timing.inputs,
            "operator_orders": self.timing.operator_orders,
            "load_orders": self.timing.load_orders,
            "steady": self.timing.steady,
            "algebraic": self.timing.algebraic,
            "rings": self.rings,
            "duration": self.duration,
            "max_frequency": self.max_frequency,
            "start": self.shares.texts,
        }

    @classmethod
    def read(cls, header: Mapping[str, Any], archive: Archive, system: ReducedSystem) -> Self:
        """From a model file. Whatever does not fit the system raises some exception."""
        timing = Timing(
            inputs=tuple(header["inputs"]),
            operator_orders=tuple(header["operator_orders"]),
            load_orders=tuple(header["load_orders"]),
            steady=bool(header["steady"]),
            algebraic=bool(header.get("algebraic", False)),
        )
        extended = list(system.theta.parameters)
        start = archive.array("start", (len(header["start"]), None), ("float64",))
        own = Parameters(extended[: -timing.channels - 2], may_be_empty=True)
        if not (
            len({name for name in timing.inputs if isinstance(name, str)}) == len(timing.inputs)
            and len(extended) >= timing.channels + 2
            and len(timing.operator_orders) == len(system.theta)
            and len(timing.load_orders) == len(system.phi)
            and timing.order in (1, 2)
            and all(
                type(order) is int and 0 <= order <= timing.order
                for order in timing.operator_orders + timing.load_orders
            )
            and system.galerkin is not None
            and system.sketched is not None
            and start.shape[1] <= system.size
        ):
            raise ValueError("its entry 'time' does not match its arrays")
        levels = np.zeros((len(system.gamma) + system.vectors, 0))
        if "rings" in header:  # format 2 has neither
            levels = archive.array("levels", (len(levels), None), ("float64",))
        return cls(
            timing=timing,
            duration=check_number("its duration", header["duration"], 1e-300, np.inf),
            max_frequency=check_number(
                "its max_frequency", header["max_frequency"], 1e-300, np.inf
            ),
            shares=Coefficients(header["start"], own),
            start=start,
            levels=levels,
            rings=bool(header.get("rings", timing.order == 2)),
        )
