"""What a model under construction says of itself at many points, with no full solve."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.model.answer import output_errors, unknown_part
from fxprecond.steady.model.equations import ReducedSystem, Solved, estimate
from fxprecond.model.stacks import relative, squares
from fxprecond.greedy.goal import Goal
from fxprecond.steady.build.growth import Growth
from fxprecond.steady.build.tuning import OFFSET

#: A difference of squares leaves this much noise in a norm.
_CANCELLATION = 1e-7


@dataclass(frozen=True, eq=False)
class Reading:
    """One entry for each point. Where the system is singular, errors are infinite."""

    estimates: Array  # answer.relative_error
    scales: Array  # the size of the solution, less its offset
    allowed: Array  # the absolute error that would just pass; 0 if that is not known
    excess: Array  # the answer's error ÷ what is allowed, of the field or of an output
    need: Array  # the same for the finer solution: where a snapshot helps. 0 if it is round-off.
    limited: Array  # whether the answer's error is round-off, which no snapshot can lower
    flaws: Array  # the factor by which the estimate is likely to be out
    gaps: Array  # the answer's known error ÷ the scale
    tails: Array  # the part of that which no projection on the answer's vectors could remove
    sketches: Array  # (points, probes): the finer solution's error, with the length ``need``

    @property
    def passes(self) -> bool:
        return bool(((self.excess <= 1) | self.limited).all())

    @property
    def could_pass(self) -> bool:
        """Whether it would with a projection that is nearly the best."""
        shares = np.where(self.tails > 0, np.minimum(relative(2 * self.tails, self.gaps), 1), 1)
        return replace(self, excess=shares * self.excess).passes

    def __getitem__(self, some: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[some] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


class Gauge:
    """Measures errors against the goal, for the basis as it stands. Every method is collective.

    The tolerance is relative to the solution less its offset, so that kelvins cost no more accuracy
    than degrees Celsius. The offset is the constant part of each field, or else the mean solution
    over the ranges, where that dwarfs all that varies.
    """

    def __init__(self, growth: Growth, goal: Goal, spread: Array) -> None:
        self._problem, self._goal, self._spread = growth.problem, goal, spread
        problem, system = growth.problem, growth.system()
        self._levels = blocks.inner(problem.comm, growth.basis, problem.levels.vectors)
        self._limits = np.array([goal.output_tol.get(name, np.inf) for name in problem.outputs])
        self._whole, self._mean, self._varying = system, None, np.inf
        sample = np.vstack(
            [
                np.hstack([s.finer, s.gamma])[s.error < np.inf]
                for s in system.solve(goal.training[:32])
            ]
        )
        if len(sample) > 1:
            self._mean = sample.mean(axis=0)
            self._varying = np.median(self._distances(sample))

    def _distances(self, points: Array) -> Array:
        """From the mean solution, for rows of coefficients and then boundary values'."""
        coefficients, gamma = np.hsplit(points - self._mean, [self._whole.vectors])
        return self._whole.norms(gamma, coefficients)

    def scales(self, values: Array, solved: Solved) -> Array:
        """What ``tol`` is relative to. Not collective."""
        finer = np.pad(solved.finer, ((0, 0), (0, self._whole.vectors - solved.finer.shape[1])))
        norms = self._whole.norms(solved.gamma, finer)
        levels = finer.conj() @ self._levels + solved.gamma.conj() @ self._problem.levels.lifted
        scales = np.sqrt(np.maximum(norms**2 - squares(levels), 0))
        if self._mean is not None:
            distances = self._distances(np.hstack([finer, solved.gamma]))
            scales = np.minimum(scales, OFFSET * np.maximum(distances, self._varying))
        return np.maximum(scales, _CANCELLATION * norms)

    def read(self, system: ReducedSystem, values: Array, slack: Array | float = 1.0) -> Reading:
        """``slack`` multiplies the tolerances."""

        def rows(mine: Array) -> Array:
            done, tables = 0, []
            for solved in system.solve(mine[:, :-1]):
                some = mine[done : (done := done + len(solved.error))]
                tables.append(self._table(system, some[:, :-1], solved, some[:, -1]))
            return np.vstack(tables)

        given = np.column_stack([values, np.broadcast_to(slack, len(values))])
        with np.errstate(all="ignore"):
            table = share_out(self._problem.comm, rows, given)
        first = len(fields(Reading)) - 1
        reading = Reading(*table[:, :first].real.T, table[:, first:])  # type: ignore[call-arg]
        return replace(reading, limited=reading.limited > 0)

    def _table(self, system: ReducedSystem, values: Array, solved: Solved, slack: Array) -> Array:
        scales, failed = self.scales(values, solved), ~(solved.error < np.inf)
        # P is likely to misjudge the remainder by the factor by which it misjudges the known step.
        known = np.sqrt(squares(solved.step))
        remainder = solved.remainder / np.clip(solved.gain, 1e-3, 1e3)[:, None]
        rest = np.sqrt(squares(remainder))
        likely, plain = (
            estimate(solved.step, solved.sketched_step, each, solved.round_off)
            for each in (remainder, solved.remainder)
        )
        cautious = np.maximum(likely, solved.error)
        flaws = np.maximum(likely / plain, plain / likely)
        limited = np.hypot(known, rest) <= 3 * solved.round_off

        # With no tolerance to reach, any tiny one puts the points in the same order.
        tol = self._goal.tol or 1e-30
        allowed = np.where(limited, solved.norm, scales) * tol if tol < np.inf else np.inf * slack
        excess, need = relative(cautious, allowed), relative(rest, allowed)
        if self._goal.output_tol:
            errors = output_errors(system, self._spread, solved)
            errors -= system.interpolation * solved.norm[:, None]
            errors *= (cautious / solved.error)[:, None]
            excess = np.fmax(excess, (errors / self._limits).max(axis=1))
            unknown = unknown_part(system, solved) / self._limits
            need = np.fmax(need, unknown.max(axis=1) * rest / np.hypot(known, rest))
        need = np.where(rest > solved.round_off, need / slack, 0)
        gaps = relative(np.hypot(known, solved.round_off), scales)
        tails = relative(np.sqrt(squares(solved.finer[:, system.size :])), scales)
        return np.column_stack(
            [
                np.where(failed, np.inf, solved.relative_error),
                np.nan_to_num(scales),
                np.nan_to_num(slack * cautious / excess, posinf=0),
                np.where(failed, np.inf, excess / slack),
                np.where(failed, np.inf, need),
                limited & ~failed,
                np.where(failed | limited | ~(flaws >= 1), 1, flaws),
                np.where(failed, np.inf, gaps),
                np.where(failed, 0, tails),
                np.nan_to_num(remainder * np.where(need < np.inf, need / rest, 0)[:, None]),
            ]
        )
