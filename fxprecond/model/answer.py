"""What a reduced model returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.contents import Model, warn_of_query
from fxprecond.model.report import Report

#: A query warns if its estimate is this many times what the model was trained to.
_FAR_OVER = 10


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """Results at N points have a leading axis N. Results at plain numbers have none.

    Attributes:
        outputs: Each output, with its correction added.
        output_errors: An estimate of each output's absolute error.
        corrections: What was added to each output of the reduced solution.
        error: An estimate of ``‖u − u_r‖_X``.
        relative_error: The same, divided by ``‖u_r‖_X``.
        outside: Whether the point lies outside the ranges that the model was trained on.
        failed: Whether the reduced system is singular there, to working precision, or Newton's
            method fails on it. If so, the results are NaN and the errors infinite.
    """

    outputs: dict[str, Any]
    output_errors: dict[str, Any]
    corrections: dict[str, Any]
    error: Any
    relative_error: Any
    outside: Any
    failed: Any
    _coefficients: Array | Callable[[], Array]

    @cached_property
    def coefficients(self) -> Array:
        """The solution in the model's basis: ``(points, size)``, or ``(size,)``."""
        return self._coefficients() if callable(self._coefficients) else self._coefficients

    def __repr__(self) -> str:
        flags = {"outside the ranges": np.sum(self.outside), "failed": np.sum(self.failed)}
        if np.ndim(self.error) == 0:
            parts = [
                f"{n} = {y:.7g} ± {self.output_errors[n]:.2g}" for n, y in self.outputs.items()
            ]
            parts += [f"relative error {self.relative_error:.2g}"]
            parts += [flag for flag, count in flags.items() if count]
        else:
            parts = [f"{len(self.error):,} points", f"outputs {list(self.outputs)}"]
            parts += [f"worst relative error {np.max(self.relative_error, initial=0):.2g}"]
            parts += [f"{count:,} {flag}" for flag, count in flags.items() if count]
        return f"Answer({', '.join(parts)})"


def warn_of_answer(
    model: Model, values: Array, result: Answer, failure: str = "The reduced system is singular"
) -> None:
    """All that a query at these points has to say."""
    messages = _far_over(model.contents.report, result)
    if result.failed.any():
        messages.append(
            f"{failure} at some points, whose results are NaN. "
            "answer.failed marks them; use problem.solve there."
        )
    warn_of_query(model, values, "answer", messages)


def warning_levels(report: Report) -> tuple[float, dict[str, float]]:
    """The relative error, and the outputs' errors, over which a query warns."""
    if not report.tol or report.reason in ("truncated", "given", "interrupted"):
        return np.inf, {}
    reached = report.history[-1].estimate if report.history else 0
    of_outputs = {name: _FAR_OVER * tol for name, tol in report.output_tol.items()}
    return _FAR_OVER * max(report.tol * report.varying, reached), of_outputs


def _far_over(report: Report, result: Answer) -> list[str]:
    """A warning for points that the training did not provide for, and that have no other flag."""
    level, of_outputs = warning_levels(report)
    over = result.relative_error > level
    for name, level in of_outputs.items():
        over = over | (result.output_errors.get(name, 0) > level)
    if not (over.any() and (over & ~result.outside & ~result.failed).any()):
        return []
    return [
        f"At some points the estimated error is over {_FAR_OVER} times the tolerance "
        f"({report.goal}); see answer.relative_error and answer.output_errors. Extend the model "
        "there with fx.reduce(problem, training=those_points, start=rom), or use problem.solve."
    ]
