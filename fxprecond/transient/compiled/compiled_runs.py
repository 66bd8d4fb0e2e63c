"""``simulate`` in C. The estimates need a Fourier transform of the run, and stay in NumPy."""

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Points
from fxprecond.compiled.layouts import FAILED, UNDEFINED
from fxprecond.compiled.library import Library
from fxprecond.model.run import Run
from fxprecond.model.signals import Inputs
from fxprecond.transient.compiled.transient_program import program
from fxprecond.transient.model.integrator import is_even
from fxprecond.transient.model.motion import quickest_rate
from fxprecond.transient.model.transient_model import TransientModel

__all__ = ["program", "queries"]

#: NumPy's run is the quicker with more states than these, for a regular mass and a singular one; or
#: with more products in its steps, which it takes many at a time. But it is slow at each step of a
#: length that is new.
_MOST_STATES, _MOST_PRODUCTS = (120, 60), 25_000_000


class CompiledRuns:
    def __init__(self, model: TransientModel) -> None:
        self._model, self._library = model, Library(program(model, by_steps=False))

    def simulate(self, points: Points, times: ArrayLike, inputs: Inputs | None = None) -> Run:
        return self._model.simulate(points, times, inputs, integrate=self._integrate)

    def _is_quicker(self, steps: int, is_scattered: bool) -> bool:
        system, timing = self._model.system, self._model.setting.timing
        states, most = timing.order * system.size, _MOST_STATES[timing.algebraic]
        if is_scattered:
            return states <= 3 * most
        each = states**2 + sum(quadratic.matrices.size for quadratic in system.quadratics.values())
        return states <= most and steps * each <= _MOST_PRODUCTS

    def _integrate(self, values: Array, times: Array, signals: Array) -> tuple[Array, Array] | None:
        lengths = np.diff(times)
        if is_even(times):
            lengths[:] = (times[-1] - times[0]) / len(lengths)
        moving = np.sort(lengths[lengths > 0])
        usual = moving[len(moving) // 2]
        is_scattered = 2 * (abs(moving - usual) <= 1e-10 * usual).sum() < len(moving)
        if not self._is_quicker(len(lengths), is_scattered):
            return None
        call, usual = self._library.call("run"), 0 if is_scattered else usual
        quickest = quickest_rate(times)
        outputs = np.empty((len(values), len(times), len(self._model.output_names)))
        flags = np.zeros(len(values), int)
        for index in range(len(values)):
            given = [
                np.ascontiguousarray(each) for each in (values[index], lengths, signals[index])
            ]
            value, steps, samples, found = (a.ctypes.data for a in (*given, outputs[index]))
            flags[index] = call(value, len(times), steps, samples, usual, quickest, found)
        return None if (flags & UNDEFINED).any() else (outputs, flags & FAILED > 0)


queries = CompiledRuns
