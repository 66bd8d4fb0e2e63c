"""Finding the unknowns that a huge diagonal entry fixes, as 1e36 does in Abaqus's matrices.

A row ``p u_i + Σ_j a_ij u_j = b_i`` counts only if ``u_i = b_i / p`` changes nothing that can be
seen, anywhere in the ranges. A large entry alone is not enough: it may come from units.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.problem.affine_problem import AffineProblem

#: What elimination may change, relative to the solution: the tolerance of a full solve.
_NEGLIGIBLE = 1e-10
#: The same for a row with a load of ``p g``. Kept, it would cost a reduced model more in round-off.
_NEGLIGIBLE_IF_HELD = 1e-7
#: A penalty is this many times a typical row. A unit Dirichlet row is harmless, and stays.
_HUGE = 1e4
#: No choice of units makes a quantity this small beside the solution.
_NOTHING = 1e-20
#: A column adds up its shares in this many rows or so.
_NEIGHBOURS = 100
_POINTS = 32


class PenaltyRows(NamedTuple):
    """The rows to eliminate. All three have this rank's rows."""

    fixed: Array  # flags
    penalties: Array  # (rows, operator terms): the diagonal entries that make up p
    loads: Array  # (rows, load terms): the entries that make up b_i


def penalty_rows(problem: AffineProblem, order_of: Callable[[str], int]) -> PenaltyRows | None:
    """None if there are no such rows. ``order_of`` is as in ``without_penalties``. Collective."""
    comm, rows = problem.comm, _Rows(problem, order_of)
    fixed = np.ones(len(rows.diagonals), bool)
    for theta in rows.static:
        fixed &= _NEGLIGIBLE_IF_HELD * abs(rows.diagonals @ theta) > rows.couplings @ abs(theta)
        if not comm.allreduce(int(fixed.sum())):
            return None
    if comm.allreduce(bool(fixed.all()), op=MPI.LAND):
        return None
    return rows.confirmed(fixed)


class _Rows:
    """The sizes of the operator's rows, at random points and corners."""

    def __init__(self, problem: AffineProblem, order_of: Callable[[str], int]) -> None:
        self._problem, self._comm, self._order_of = problem, problem.comm, order_of
        parameters, operator = problem.parameters, problem.operator
        unit = parameters.to_unit(parameters.draw(_POINTS, 0, Stream.START))
        ends = np.repeat([[0.0], [1.0]], len(parameters), axis=1)
        self._values = parameters.from_unit(np.vstack([unit, unit.round(), ends]))
        self._start = operator.terms[0].getOwnershipRange()[0]
        self.diagonals = operator.diagonals
        self.couplings = self._sums(np.ones(problem.size), diagonal=False)
        self._orders = np.array([order_of(text) for text in operator.coefficients.texts])
        self._thetas = self._table(operator.coefficients)
        self.static = self._thetas * (self._orders == 0)

    def _table(self, coefficients: Coefficients) -> Array:
        """At the points. One that is undefined at a corner takes its first value there."""
        table = coefficients.unchecked(self._values)
        return np.nan_to_num(np.where(np.isfinite(table), table, table[0]), posinf=0, neginf=0)

    def _sums(self, weights: Array, *, diagonal: bool = True) -> Array:
        """``Σ_j |a_ij| weights[j]`` for each term."""
        sums = []
        for term in self._problem.operator.terms:
            rows = abs(blocks.owned_rows(term))
            if not diagonal:
                rows.data[blocks.diagonal_places(rows, self._start)] = 0
            sums.append(rows @ weights)
        return np.column_stack(sums)

    def _whole(self, owned: Array) -> Array:
        return np.concatenate(self._comm.allgather(owned))

    def _largest(self, block: Array) -> Array:
        return np.max(self._comm.allgather(abs(block).max(axis=0, initial=0)), axis=0)

    def confirmed(self, fixed: Array) -> PenaltyRows | None:
        """Those of the diagonally dominant rows ``fixed`` that pass the other tests."""
        count, sizes = len(fixed), self._sums(self._whole(~fixed)) * ~fixed[:, None]
        slack, inertia = np.zeros(count), np.zeros(count)  # the most, relative to p
        softness, shares = np.zeros(count), np.zeros(self.diagonals.shape)
        for theta, static in zip(abs(self._thetas), self.static, strict=True):
            pivots = np.where(fixed, abs(self.diagonals @ static), np.inf)
            typical = blocks.geometric_mean(self._comm, sizes @ abs(static))
            # A derivative in time counts at the rate at which it matters in a typical free row.
            for order in range(1, self._orders.max() + 1):
                if mass := blocks.geometric_mean(
                    self._comm, sizes @ (theta * (self._orders == order))
                ):
                    theta[self._orders == order] *= typical / mass
            parts = abs(self.diagonals) * theta / pivots[:, None]
            slack = np.maximum(slack, self.couplings @ theta / pivots)
            inertia = np.maximum(inertia, parts[:, self._orders > 0].sum(axis=1))
            softness, shares = np.maximum(softness, typical / pivots), np.maximum(shares, parts)
        loads, is_loaded, is_held = self._loads(fixed, softness)
        allowed = np.where(is_held, _NEGLIGIBLE_IF_HELD, _NEGLIGIBLE)
        fixed = fixed & (slack <= allowed) & (_HUGE * softness <= 1)
        # With a penalty on its mass too, an unknown lags behind its load.
        fixed &= ~(is_loaded & (inertia > allowed))
        fixed &= ~self._is_read(fixed, slack, allowed, is_held)
        fixed &= self._feedback(fixed) * slack <= _NEIGHBOURS * allowed
        if not self._comm.allreduce(int(fixed.sum())):
            return None
        counted = fixed[:, None] & (self._orders == 0) & (shares > _NEGLIGIBLE)
        return PenaltyRows(fixed, self.diagonals * counted, loads * fixed[:, None])

    def _loads(self, fixed: Array, softness: Array) -> tuple[Array, Array, Array]:
        """The loads that give values; the rows that any load moves; and those with a huge one."""
        rhs = self._problem.rhs
        sizes, usual = abs(rhs.terms), self._largest(rhs.terms[~fixed])
        matters = sizes * softness[:, None] > _NEGLIGIBLE * usual
        is_static = np.array([not self._order_of(text) for text in rhs.coefficients.texts])
        is_huge = (sizes > _HUGE * usual) & is_static
        return rhs.terms * (matters & is_static | is_huge), matters.any(axis=1), is_huge.any(axis=1)

    def _is_read(self, fixed: Array, slack: Array, allowed: Array, is_held: Array) -> Array:
        """Whether an output or the norm magnifies the rest of ``u_i``, as ``p u_i`` does."""
        problem = self._problem
        pivots = abs(self.diagonals @ self.static[0])
        is_read, squares = np.zeros(len(fixed), bool), [problem.product]
        for y in problem.outputs.values():
            weights = abs(y.vectors) @ abs(self._table(y.coefficients)[0])
            floor = np.maximum(allowed * self._largest(weights[~fixed]), _NOTHING)
            is_read |= (weights * slack > floor) & ~(is_held & (_HUGE * weights < pivots))
            squares += [term.matrix for term in y.quadratic.terms] if y.quadratic else []
        for matrix in squares:
            weights = abs(blocks.diagonal(matrix))
            floor = max(_NEGLIGIBLE * self._largest(weights[~fixed]), _NOTHING**2)
            is_read |= (weights * slack**2 > floor) & ~is_held
        return is_read

    def _feedback(self, fixed: Array) -> Array:
        """How much the free rows magnify each unknown. If only units made p huge, that is much."""
        theta = abs(self.static).max(axis=0)
        free = self._sums(self._whole(~fixed)) @ theta
        weights = ~fixed / np.where(free > 0, free, np.inf)
        gains = np.zeros(self._problem.size)
        for size, term in zip(theta, self._problem.operator.terms, strict=True):
            gains += size * (weights @ abs(blocks.owned_rows(term)))
        return blocks.total(self._comm, gains)[self._start :][: len(fixed)]
