"""A reduced model beside full solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_number, warn
from fxprecond.model.answer import Answer
from fxprecond.model.stacks import relative
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.full_problem import FullProblem

#: Under this relative error, a full solve is no better than the model.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """True errors beside their estimates. Arrays have one entry for each point. Print it.

    Attributes:
        points: The points.
        tol: The scaled error that ``coverage`` counts against.
        error: The true error ``‖u − u_r‖_X``.
        relative_error: The same, divided by ``‖u‖_X``.
        scaled_error: The same, divided as ``tol`` is: by the norm of u less its offset.
        estimate: The model's ``answer.error``.
        relative_estimate: The model's ``answer.relative_error``.
        outputs: The outputs of the full solutions.
        output_errors: The true absolute errors of the model's outputs.
        output_estimates: The model's ``answer.output_errors``. Without ``solve=`` the truth has
            the model's own interpolated coefficients, so their part is left out.
    """

    points: dict[str, Array]
    tol: float
    error: Array
    relative_error: Array
    estimate: Array
    relative_estimate: Array
    outputs: dict[str, Array]
    output_errors: dict[str, Array]
    output_estimates: dict[str, Array]
    _shares: Any = 1.0  # of ``‖u‖_X``, that the offset leaves

    @property
    def scaled_error(self) -> Array:
        return self.relative_error / np.where(self.relative_error > _ROUND_OFF, self._shares, 1)

    @property
    def effectivity(self) -> Array:
        """Estimate ÷ true error. It is 1 where both are round-off, and NaN where a point failed."""
        exact = np.maximum(self.relative_error, self.relative_estimate) <= _ROUND_OFF
        with np.errstate(all="ignore"):
            return np.where(exact, 1.0, self.estimate / self.error)

    def coverage(self, confidence: float = 0.95) -> float:
        """With this confidence, at least this fraction of all points has an error under ``tol``.

        It is Clopper and Pearson's bound. It assumes nothing about the errors, only that the
        points are independent draws from the law that the statement is about.
        """
        risk = 1 - check_number("confidence", confidence, 0, 1)
        good = int((self.scaled_error <= self.tol).sum())
        bad = len(self.error) - good
        return float(scipy.special.betaincinv(good, bad + 1, risk)) if good else 0.0

    def __repr__(self) -> str:
        def row(label: str, column: Array) -> str:
            figures = np.quantile(column, [0, 0.5, 0.95, 1], method="nearest")
            return f"{label:<{width}}" + "".join(f"{figure:>10.3g}" for figure in figures)

        has_offset = np.min(self._shares) < 0.5
        rows = {
            "true relative error": self.relative_error,
            **({"the same, less the offset": self.scaled_error} if has_offset else {}),
            "estimated relative error": self.relative_estimate,
            "estimate ÷ true error": self.effectivity,
        }
        for name in self.outputs:
            rows[f"{name}: magnitude"] = abs(self.outputs[name])
            rows[f"{name}: true error"] = self.output_errors[name]
            rows[f"{name}: estimate"] = self.output_estimates[name]
        width = max(map(len, rows))
        lines = [
            f"Validation at {len(self.error):,} points",
            " " * width + "".join(f"{head:>10}" for head in ("least", "median", "95%", "worst")),
            *(row(label, column) for label, column in rows.items()),
        ]
        if 0 < self.tol < np.inf:
            lines.append(
                f"With 95% confidence, at least {np.floor(1000 * self.coverage()) / 10:g}% of "
                f"points are under the tolerance {self.tol:g}."
            )
        return "\n  ".join(lines)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ValidationInTime(Validation):
    """A run for each point. Errors, estimates and outputs are the greatest of the run, in size.

    Attributes:
        times: The runs' times.
        inputs: Each input's samples, ``(points, times)``.
        error_in_time: The true error at each instant, ``(points, times)``.
        estimate_in_time: The model's ``run.error``.
        truth_error: The relative error that each full simulation has left.
    """

    times: Array
    inputs: dict[str, Array]
    error_in_time: Array
    estimate_in_time: Array
    truth_error: Array

    def __repr__(self) -> str:
        first, rest = super().__repr__().split("\n", 1)
        truth = f"The full simulations have converged to {self.truth_error.max():.2g}."
        return f"{first}: the peaks of runs of {len(self.times):,} times\n{rest}\n  {truth}"


def against_script(
    problem: AffineProblem,
    reduced: Answer,
    basis: Array,
    values: Array,
    tol: float,
    solve: Callable[[dict[str, float]], Any],
    shares: Array | float = 1.0,
) -> Validation:
    """The answers at these points beside the solutions of the user's own ``solve``. Collective.

    ``tol`` is relative to these ``shares`` of their norms.
    """
    rows = []
    for value, coefficients in zip(values, np.nan_to_num(reduced.coefficients), strict=True):
        with collective(problem.comm):
            solution = solve(dict(zip(problem.parameters.names, value.tolist(), strict=True)))
        rows.append(problem.distance(solution, basis @ coefficients, value))
    errors, norms, outputs = zip(*rows, strict=True)
    true = {name: np.array([each[name] for each in outputs]) for name in problem.outputs}
    result = beside(problem, values, tol, reduced, np.array(errors), np.array(norms), true)
    result = replace(result, _shares=shares)
    explained = np.maximum(result.relative_estimate, problem.interpolation_error)
    apart = result.relative_error > np.maximum(
        10 * explained, np.maximum(tol * shares if tol < np.inf else 0, 1e-9)
    )
    if apart.any():
        warn(
            f"Your solve differs from the model by up to {result.relative_error.max():.2g}, far "
            f"more than the estimate, at {apart.sum()} of {len(apart)} points. If fx.validate "
            "without solve= finds no fault, the problem is not your script's: look in "
            "problem.notes for data that depend on a parameter and were frozen, and see that your "
            "solver converges."
        )
    return result


def beside(
    problem: FullProblem,
    values: Array,
    tol: float,
    reduced: Answer,
    error: Array,
    norms: Array,
    true: dict[str, Array],
) -> Validation:
    """From the answers, and the true errors, norms and outputs."""
    error = np.where(reduced.failed, np.inf, error)
    return Validation(
        points=problem.parameters.to_points(values),
        tol=tol,
        error=error,
        relative_error=relative(error, norms),
        estimate=reduced.error,
        relative_estimate=reduced.relative_error,
        outputs=true,
        output_errors={name: abs(true[name] - reduced.outputs[name]) for name in true},
        output_estimates=reduced.output_errors,
    )
