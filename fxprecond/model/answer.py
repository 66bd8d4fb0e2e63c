"""What a reduced model returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from fxprecond.base.arrays import Array
from fxprecond.base.threads import blas_threads
from fxprecond.model.equations import ReducedSystem, relative
from fxprecond.model.weights import GivenWeights

#: More coefficients than this are not kept, but computed again if they are asked for.
_MOST_KEPT = 2**22
_NUMPY_BLAS = ThreadpoolController()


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
        failed: Whether the reduced system is singular there. If so, the results are NaN and the
            errors infinite.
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


def answer(system: ReducedSystem, spread: Array, values: Array, *, scalar: bool = False) -> Answer:
    """Solve at these points.

    An output's error is estimated by its correction. That can pass through zero where the error
    does not, so it has a floor: ``spread`` times the estimate of the solution's error.
    """
    keep = len(values) * system.size <= _MOST_KEPT
    with blas_threads(_NUMPY_BLAS):
        pieces = [
            (s.error, s.norm, s.outputs, s.corrections, s.coefficients if keep else np.empty(0))
            for s in system.solve(values)
        ]
    whole = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
    error, norm, plain, corrections, coefficients = whole
    if isinstance(system.weights, GivenWeights):
        # Such a P is no approximation of A⁻¹, so it tells nothing about the outputs.
        corrections[:], spread = 0, np.full(len(spread), np.nan)
    failed = ~np.isfinite(error + norm)
    if failed.any():
        # hypot(NaN, infinity) is infinity.
        error[failed], norm[failed], corrections[failed] = np.inf, 0, np.nan
        spread = np.where(failed[:, None], 1, spread)
    pick = 0 if scalar else slice(None)

    def named(table: Array) -> dict[str, Any]:
        return dict(zip(system.outputs, table[pick].T, strict=True))

    return Answer(
        outputs=named(plain + corrections),
        output_errors=named(np.hypot(abs(corrections), spread * error[:, None])),
        corrections=named(corrections),
        error=error[pick],
        relative_error=relative(error, norm)[pick],
        outside=system.theta.parameters.outside(values)[pick],
        failed=failed[pick],
        _coefficients=coefficients[pick] if keep else partial(_coefficients, system, values),
    )


def _coefficients(system: ReducedSystem, values: Array) -> Array:
    with blas_threads(_NUMPY_BLAS):
        return np.vstack([solved.coefficients for solved in system.solve(values)])
