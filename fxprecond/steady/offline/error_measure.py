"""A reduced system's errors against the tolerances, with no full solve."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import relative, squares
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.answering import output_errors, unknown_part
from fxprecond.steady.model.equations import ReducedSystem, Solved, estimate

#: A difference of squares leaves this much noise in a norm.
_CANCELLATION = 1e-7
#: At a snapshot's own point, the error is up to this many times its estimated round-off. Counted
#: as real, it would let noise choose the factors, and a resumed run of `Plate` would part ways.
_NOISE = 30
#: A part of the solution that is the same at all points may be this many times what varies, before
#: it counts as an offset. Most solutions have some such part.
_OFFSET = 5
#: An error under this share of the whole solution is round-off.
_ROUND_OFF = 1e-14


class Offsets:
    """What ``tol`` is relative to, for the ``system`` on this ``basis``. Making one is collective.

    It is the solution less its offset, so that kelvins cost no more accuracy than degrees Celsius.
    The offset is the constant part of each field, or else the mean solution over the ``training``
    points, where that dwarfs all that varies.
    """

    def __init__(
        self, problem: AffineProblem, system: ReducedSystem, basis: Array, training: Array
    ) -> None:
        self._problem = problem
        self._levels = blocks.inner(problem.comm, basis, problem.levels.vectors)
        self._whole, self._mean, self._varying = system, None, np.inf
        sample = np.vstack(
            [np.hstack([s.finer, s.gamma])[s.error < np.inf] for s in system.solve(training[:32])]
        )
        if len(sample) > 1:
            self._mean = sample.mean(axis=0)
            self._varying = np.median(self._distances(sample))

    def _distances(self, points: Array) -> Array:
        """From the mean solution, for rows of coefficients and then boundary values'."""
        coefficients, gamma = np.hsplit(points - self._mean, [self._whole.vectors])
        return self._whole.norms(gamma, coefficients)

    def __call__(self, values: Array, solved: Solved) -> Array:
        finer = np.pad(solved.finer, ((0, 0), (0, self._whole.vectors - solved.finer.shape[1])))
        norms = self._whole.norms(solved.gamma, finer)
        levels = finer.conj() @ self._levels + solved.gamma.conj() @ self._problem.levels.lifted
        scales = np.sqrt(np.maximum(norms**2 - squares(levels), 0))
        if self._mean is not None:
            distances = self._distances(np.hstack([finer, solved.gamma]))
            scales = np.minimum(scales, _OFFSET * np.maximum(distances, self._varying))
        return np.maximum(scales, _CANCELLATION * norms)

    def shares(self, values: Array) -> Array:
        """Of the solutions' norms, or 1 where the system is singular. Collective."""
        with np.errstate(all="ignore"):
            shares = np.concatenate([self(values, s) / s.norm for s in self._whole.solve(values)])
        return self._problem.comm.bcast(np.where(shares > 0, np.minimum(shares, 1), 1))


class ErrorMeasure:
    """Measures errors against the goal, for the basis as it stands. Every method is collective.

    ``scales`` gives what ``tol`` is relative to, for points and their solutions.
    """

    def __init__(
        self, problem: AffineProblem, goal: Goal, scales: Callable[[Array, Solved], Array]
    ) -> None:
        self._problem, self._goal, self._scales = problem, goal, scales
        self._limits = np.array([goal.output_tol.get(name, np.inf) for name in problem.outputs])

    def estimate(
        self, system: ReducedSystem, spread: Array, values: Array, slack: Array
    ) -> Estimates:

        def rows(mine: Array) -> Array:
            done, tables = 0, []
            for solved in system.solve(mine[:, :-1]):
                some = mine[done : (done := done + len(solved.error))]
                tables.append(self._table(system, spread, some[:, :-1], solved, some[:, -1]))
            return np.vstack(tables)

        given = np.column_stack([values, slack])
        with np.errstate(all="ignore"):
            table = share_out(self._problem.comm, rows, given)
        first = len(fields(Estimates)) - 1
        found = Estimates(*table[:, :first].real.T, table[:, first:])  # type: ignore[call-arg]
        return replace(found, limited=found.limited > 0)

    def _table(
        self, system: ReducedSystem, spread: Array, values: Array, solved: Solved, slack: Array
    ) -> Array:
        scales, failed = self._scales(values, solved), ~(solved.error < np.inf)
        # P is likely to misjudge the remainder by the factor by which it misjudges the known step.
        known = np.sqrt(squares(solved.step))
        remainder = solved.remainder / np.clip(solved.gain, 1e-3, 1e3)[:, None]
        rest = np.sqrt(squares(remainder))
        likely, plain = (
            estimate(solved.step, solved.sketched_step, each, solved.round_off)
            for each in (remainder, solved.remainder)
        )
        effectivity = np.maximum(likely / plain, plain / likely)
        limited = np.hypot(known, rest) <= 3 * solved.round_off
        is_noise = np.hypot(known, rest) <= _NOISE * solved.round_off

        # With no tolerance to reach, any tiny one puts the points in the same order.
        tol = self._goal.tol or 1e-30
        allowed = np.where(limited, solved.norm, scales) * tol if tol < np.inf else np.inf * slack
        excess, need = relative(solved.error, allowed), relative(rest, allowed)
        if self._goal.output_tol:
            errors = output_errors(system, spread, solved)
            errors -= system.interpolation * solved.norm[:, None]
            excess = np.fmax(excess, (errors / self._limits).max(axis=1))
            unknown = unknown_part(system, solved) / self._limits
            need = np.fmax(need, unknown.max(axis=1) * rest / np.hypot(known, rest))
        need = np.where(rest > solved.round_off, need / slack, 0)
        # A solution that is all offset has next to no scale, beside which round-off is large.
        gap = np.hypot(known, solved.round_off)
        gap = relative(gap, np.where(gap > _ROUND_OFF * solved.norm, scales, solved.norm))
        best = relative(np.sqrt(squares(solved.finer[:, system.size :])), scales)
        return np.column_stack(
            [
                np.where(failed, np.inf, solved.relative_error),
                np.nan_to_num(scales),
                np.nan_to_num(slack * solved.error / excess, posinf=0),
                np.where(failed, np.inf, excess / slack),
                np.where(failed, np.inf, need),
                limited & ~failed,
                np.where(failed | is_noise | ~(effectivity >= 1), 1, effectivity),
                np.where(failed, np.inf, gap),
                np.where(failed, 0, best),
                np.nan_to_num(remainder * np.where(need < np.inf, need / rest, 0)[:, None]),
            ]
        )
