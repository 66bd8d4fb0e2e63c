"""``solve`` in C, for any kind whose program has that call."""

import ctypes
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Points
from fxprecond.compiled import layouts
from fxprecond.compiled.c_program import CProgram
from fxprecond.compiled.layouts import ERROR, FAILED, FLAGS, OUTPUTS, OUTSIDE, RELATIVE_ERROR
from fxprecond.compiled.library import Library
from fxprecond.model.answer import Answer, warn_of_answer, warning_levels

#: Python sees Ctrl-C between calls of this many points.
_SLAB = 1200
#: More coefficients than this are not kept, but computed again if they are asked for.
_MOST_KEPT = 2**22


class CompiledAnswers:
    """Answers as the ``model`` does, with its warnings and its errors.

    Args:
        later: Finds the coefficients at some values, so that a long batch need not keep them.
        failure: How the model's warning of failed points begins, if not as a linear model's.
        most: A batch of more points is left to the model, whose BLAS is then the quicker.
    """

    def __init__(
        self,
        model: Any,
        program: CProgram,
        *,
        later: Callable[[Array], Array] | None = None,
        failure: str | None = None,
        most: float = np.inf,
    ) -> None:
        self._model, self._library, self._later, self._most = model, Library(program), later, most
        self._names, self._size = tuple(program.outputs), model.size
        self._to_values = model.parameters.to_values
        self._length = OUTPUTS + 3 * len(self._names)
        self._has_doubts = bool(model.contents.report.doubts)
        self._level, of_outputs = warning_levels(model.contents.report)
        self._levels = [(name, level) for name, level in of_outputs.items() if name in self._names]
        self._failure = [failure] if failure else []
        self._threads = threading.local()

    def solve(self, points: Points) -> Answer:
        values, scalar = self._to_values(points)
        if len(values) > self._most:
            return self._model.solve(points)
        flags, result = self._one(values) if scalar else self._many(values)
        if flags & layouts.UNDEFINED:
            return self._model.solve(points)  # which names the coefficient
        if flags or not scalar or self._has_doubts or self._is_far_over(result):
            warn_of_answer(self._model, values, result, *self._failure)
        return result

    def _is_far_over(self, result: Answer) -> bool:
        for name, level in self._levels:
            if result.output_errors[name] > level:
                return True
        return result.relative_error > self._level

    def _one(self, values: Array) -> tuple[int, Answer]:
        """An array's address takes a microsecond to find, so each thread keeps its arrays."""
        try:
            point, held, call = self._threads.single
        except AttributeError:
            point, held = np.empty(values.shape), np.empty(self._length + self._size)
            places = (ctypes.c_void_p(a.ctypes.data) for a in (point, held, held[self._length :]))
            call = partial(self._library.call("solve"), 1, *places)
            self._threads.single = point, held, call
        point[:] = values
        flags = call()
        return flags, self._answer(
            list(held[: self._length]),
            np.True_ if flags & OUTSIDE else np.False_,
            np.True_ if flags & FAILED else np.False_,
            held[self._length :].copy(),
        )

    def _many(self, values: Array) -> tuple[int, Answer]:
        keep = not self._later or len(values) * self._size <= _MOST_KEPT
        values, call, flags = np.ascontiguousarray(values), self._library.call("solve"), 0
        rows = np.empty((len(values), self._length))
        kept = np.empty((len(values) * keep, self._size))
        for first in range(0, len(values), _SLAB):
            count = min(_SLAB, len(values) - first)
            given, answers, held = (each[first:].ctypes.data for each in (values, rows, kept))
            flags |= call(count, given, answers, held if keep else None)
        columns = rows.T.copy()
        bits = columns[FLAGS].astype(int)
        coefficients = partial(self._later, values) if self._later and not keep else kept
        return flags, self._answer(columns, bits & OUTSIDE > 0, bits & FAILED > 0, coefficients)

    def _answer(
        self, row: Any, outside: Any, failed: Any, coefficients: Array | Callable[[], Array]
    ) -> Answer:
        names, rest = self._names, iter(row[OUTPUTS:])
        return Answer(
            dict(zip(names, rest, strict=False)),
            dict(zip(names, rest, strict=False)),
            dict(zip(names, rest, strict=False)),
            row[ERROR],
            row[RELATIVE_ERROR],
            outside,
            failed,
            coefficients,
        )
