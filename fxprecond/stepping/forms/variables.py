"""``step=``, ``time=`` and ``inputs=``: time and inputs become further parameters of the forms."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fxprecond.algebra import blocks
from fxprecond.base.errors import Error, check_number
from fxprecond.base.parameters import Parameter
from fxprecond.forms.splitting.parameter_constants import Symbols


class LoopVariables:
    """The user's arguments, checked. ``delayed`` holds the Constants' part of ``previous``.

    Attributes:
        given: Like ``parameters=``, for all of a ``Scheme``'s variables.
        time: The user's Constant, or else one that is in no form.
    """

    def __init__(
        self, domain: ufl.Mesh, parameters: Any, inputs: Any, time: Any, step: Any, delayed: Any
    ) -> None:
        self.step, inputs = _step(step), _checked_inputs(inputs)
        if time is not None and not (isinstance(time, fem.Constant) and not time.ufl_shape):
            raise Error(
                "time must be the scalar fem.Constant that holds the end of each step; it is a "
                f"{type(time).__name__}. Write the forms with t = fem.Constant(mesh, 0.0)."
            )
        self.time = fem.Constant(domain, blocks.SCALAR.type(0)) if time is None else time
        if not isinstance(parameters, Mapping):
            Symbols(parameters)
        if not (parameters or inputs):
            raise Error("Nothing varies between runs. Give some parameters=, or inputs=.")
        roles = [*parameters, *inputs, self.time, *delayed, step]
        if len(set(map(id, roles))) < len(roles):
            raise Error(
                "One Constant is in two of parameters=, inputs=, time=, step= and the keys of "
                "previous=. Give it one role. The step is the same in all runs."
            )
        own = list(Symbols(parameters).parameters) if parameters else []
        self.given = {**parameters, **inputs}
        self._all = list(Symbols(self.given).parameters)
        if any(entry in own for given in inputs.values() for entry in _entries(given).flat):
            raise Error("An fx.Parameter is both a parameter and an input. Give each its own.")
        self.inputs = len(self._all) - len(own)
        self._delays: dict[Parameter, tuple[int, int]] = {}
        # The range of the time is known only once there is a run, or a duration.
        self.given[self.time] = self._added(Parameter("time", 0, self.step))
        self._add_delays(delayed, [*inputs, self.time])

    def _added(self, variable: Parameter) -> Parameter:
        while variable.name in {each.name for each in self._all}:
            variable = replace(variable, name=f"{variable.name}_")
        self._all.append(variable)
        return variable

    def _add_delays(self, waiting: dict[Any, Any], known: list[fem.Constant]) -> None:
        while ready := [key for key in waiting if any(waiting[key] is each for each in known)]:
            for key in ready:
                entries = _entries(self.given[waiting[key]]).copy()
                for place, entry in np.ndenumerate(entries):
                    if isinstance(entry, Parameter):
                        entries[place] = self._added(replace(entry, name=f"{entry.name}_old"))
                        source, lag = self._delays.get(entry, (self._all.index(entry), 0))
                        self._delays[entries[place]] = source, lag + 1
                self.given[key] = entries.tolist()
            known, waiting = (
                known + ready,
                {k: v for k, v in waiting.items() if k not in self.given},
            )
        if waiting:
            raise Error(
                "A Constant that is a key of previous must take the Constant of an input or of the "
                "time, as in {power_old: power}. Any other state must be a fem.Function."
            )

    @property
    def delays(self) -> Any:
        return np.array(list(self._delays.values()), np.int64).reshape(-1, 2)


def _entries(given: Any) -> Any:
    return np.array(given, dtype=object)


def _step(step: Any) -> float:
    if step is None:
        raise Error(
            "A script's time loop needs step=: the length of its steps, as a number or as the "
            "Constant dt."
        )
    if isinstance(step, fem.Constant) and not step.ufl_shape:
        step = step.value.real.item()
        if not step:
            raise Error("The Constant of step= holds 0. Set it to the loop's step first.")
    return check_number("step", step, 1e-300, np.inf)


def _checked_inputs(inputs: Any) -> dict[fem.Constant, Any]:
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping) or not all(
        isinstance(key, fem.Constant)
        and all(isinstance(x, Parameter | numbers.Number) for x in _entries(given).flat)
        and any(isinstance(x, Parameter) for x in _entries(given).flat)
        for key, given in inputs.items()
    ):
        raise Error(
            "In a time loop, inputs must map each Constant to its name and range, such as {power: "
            "fx.Parameter('power', 0, 20)}. A name alone serves time_derivatives=, which is linear."
        )
    return dict(inputs)
