"""A steady nonlinear model's equations, with its estimate and the bands of its outputs.

Newton's method solves on all vectors, for the *finer* solution. The answer is its first ``size``
coefficients, so the others are a known part of the answer's error. The rest, the *remainder*, is
the finer solution's own error. The residual's further rows, which test it with ``Pᵀ Z``, sketch it.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.model.stacks import solve_stack, squares
from fxprecond.nonlinear.model.newton import newton
from fxprecond.nonlinear.model.newton_start import NewtonStart
from fxprecond.nonlinear.model.reduced_form import ReducedForm

#: The error that Newton's method leaves may be this share of the known error, or of the solution.
NEWTON_SHARE, ROUND_OFF = 0.05, 1e-11
#: The least share of the answer's error that the finer solution is taken to have.
LEAST_LEFT = 0.1
#: An output is taken to change by at least this share of itself when the solution doubles.
LEAST_SLOPE = 0.01
#: The step of the partial derivatives by the parameters, as a share of their ranges.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Roots:
    """The first axis is the points. Where Newton's method has failed, all is NaN."""

    z: Array  # the finer solution, and then the boundary values' coefficients
    remainder: Array  # (points, probes): a sketch of the finer solution's error
    error: Array  # the estimate
    norm: Array
    outputs: Array  # (points, outputs), of the finer solution
    corrections: Array  # what the spare vectors add to them, to first order
    unknown: Array  # the typical size of their errors, which ``spread`` multiplies
    signs: Array  # of the Jacobian's determinant, which a fold changes. Only from given guesses.


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearSystem:
    lift: Coefficients  # γ
    residual: ReducedForm  # a row for each vector, and then one for each probe
    outputs: ReducedForm  # a row for each output
    output_names: tuple[str, ...]
    start: NewtonStart
    gram: Array  # (state, state): the norm's matrix
    size: int
    spread: Array  # (outputs,)
    noise: float  # an error under this is round-off, even where the solution vanishes

    @property
    def parameters(self) -> Parameters:
        return self.lift.parameters

    @cached_property
    def vectors(self) -> int:
        return len(self.gram) - len(self.lift)

    def solve(self, values: Array, guesses: Array | None = None) -> Roots:
        """At any number of points, from these states or else from ``self.guesses``."""
        chunk = self.residual.chunk
        with np.errstate(all="ignore"):
            if 0 < len(values) <= chunk:
                return self._solve(values, guesses)
            parts = [
                self._solve(values[some], None if guesses is None else guesses[some])
                for some in (slice(at, at + chunk) for at in range(0, len(values), chunk))
            ]
            parts = parts or [self._solve(self.parameters.draw(1, 0), None)]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Roots))
        return Roots(*(np.concatenate(column)[: len(values)] for column in columns))

    @cached_property
    def _cube(self) -> tuple[Array, Array, Array]:
        is_log = np.array([each.scale == "log" for each in self.parameters])
        ends = np.array([(each.low, each.high) for each in self.parameters]).T
        ends[:, is_log] = np.log(abs(ends[:, is_log]))
        return is_log, ends[0], ends[1] - ends[0]

    def _unit(self, values: Array) -> Array:
        """``Parameters.to_unit`` in a third of the calls, which are a single query's time."""
        is_log, low, width = self._cube
        return (np.where(is_log, np.log(abs(values)), values) - low) / width

    def guesses(self, values: Array) -> Array:
        """The states at which Newton's method starts."""
        gamma = self.lift.unchecked(values) if self.lift.texts else values[:, :0]
        return np.concatenate([self.start(self._unit(values), gamma), gamma], axis=1)

    def _squared_norms(self, z: Array) -> Array:
        return abs(np.vecdot(z @ self.gram, z))

    def _allowed(self, z: Array, _: Array) -> Array:
        known = squares(z[:, self.size : self.vectors]) + self.noise**2
        return NEWTON_SHARE**2 * known + ROUND_OFF**2 * self._squared_norms(z)

    def _solve(self, values: Array, guesses: Array | None) -> Roots:
        size, vectors = self.size, self.vectors
        z = self.guesses(values) if guesses is None else guesses
        z, residual, jacobian, _ = newton(self.residual.given(values), z, vectors, self._allowed)
        remainder = residual[:, vectors:] / gains(jacobian, size, vectors)[:, None]
        spare, rest, norm = z[:, size:vectors], squares(remainder), self._squared_norms(z)
        error = squares(spare) + rest + ROUND_OFF**2 * norm
        error[error <= self.noise**2] = 0
        z[norm <= self.noise**2, :vectors] = 0  # as with no load
        outputs = corrections = unknown = z[:, :0]
        if self.output_names:
            outputs, slopes = self.outputs.given(values).linearized(z)
            corrections = np.vecdot(slopes[..., size:vectors], spare[:, None])
            left = np.sqrt(rest + LEAST_LEFT**2 * error + self.noise**2)
            scale = np.where(norm <= self.noise**2, np.inf, norm)  # no least slope at no solution
            unknown = sensitivities(outputs, slopes[..., :vectors], scale) * left[:, None]
        signs = (
            z[:, :0] if guesses is None else np.linalg.slogdet(jacobian[:, :vectors, :vectors])[0]
        )
        lengths = np.sqrt(error), np.sqrt(norm)
        return Roots(z, remainder, *lengths, outputs, corrections, unknown, signs)

    def gradient(self, values: Array, z: Array) -> Array:
        """``(points, outputs, parameters)``, by the adjoint, at the solutions ``z``.

        The partial derivatives by the parameters, at fixed coefficients, are central differences.
        """
        vectors, parameters = self.vectors, self.parameters
        jacobian = self.residual.given(values).linearized(z)[1][:, :vectors, :vectors]
        slopes = self.outputs.given(values).linearized(z)[1][..., :vectors]
        adjoints = solve_stack(jacobian.mT, slopes.mT)

        def lagrangian(shifted: Array) -> Array:
            state = np.hstack([z[:, :vectors], self.lift.unchecked(shifted)])
            residual = self.residual.given(shifted).residual(state)[:, None, :vectors]
            return self.outputs.given(shifted).residual(state) - (residual @ adjoints)[:, 0]

        gradient = np.empty((len(values), len(self.output_names), len(parameters)))
        for index, each in enumerate(parameters):
            shift = np.zeros(values.shape)
            span = abs(values[:, index]) if each.scale == "log" else each.high - each.low
            shift[:, index] = _DIFFERENCE * span
            change = lagrangian(values + shift) - lagrangian(values - shift)
            gradient[..., index] = change / (2 * shift[:, [index]])
        return gradient

    def truncated(self, size: int, vectors: int) -> Self:
        """The system on the first ``vectors``, of which ``size`` answer."""
        dropped = np.arange(vectors, self.vectors)
        rows = np.delete(np.arange(self.residual.loads.shape[1]), dropped)
        columns = np.delete(np.arange(len(self.gram)), dropped)
        return replace(
            self,
            residual=self.residual.selected(rows, columns),
            outputs=self.outputs.selected(np.arange(len(self.output_names)), columns),
            start=replace(self.start, weights=self.start.weights[:, :vectors].copy()),
            gram=self.gram[np.ix_(columns, columns)],
            size=size,
        )


def gains(jacobian: Array, size: int, vectors: int) -> Array:
    """The factor by which the probes misjudge errors, as they do the spare vectors' unit length."""
    seen = jacobian[:, vectors:, size if size < vectors else 0 : vectors]
    return np.sqrt(np.einsum("npv,npv->n", seen, seen) / seen.shape[2])


def sensitivities(outputs: Array, slopes: Array, squared_norms: Array) -> Array:
    """``(points, outputs)``: the change in each for a unit error in a random direction."""
    least = (LEAST_SLOPE * outputs) ** 2 / (squared_norms[:, None] + 1e-300)
    return np.sqrt(squares(slopes) / slopes.shape[2] + least)
