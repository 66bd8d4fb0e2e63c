"""Full solves at many points, in batches, preconditioned by weighted sums of a pool's factors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.gmres import RESTART, Stopping, gmres
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

#: The largest share of the budget for the vectors of a batch.
_SHARE = 0.15
#: The shortest cycle of GMRES, and the vectors of a system beside two for each step.
_SHORTEST, _AT_WORK = 10, 8


def combine(pool: FactorPool, weights: Array, block: Array, *, adjoint: bool = False) -> Array:
    """Column j is ``Σ_i weights[j, i] P_i block[:, j]``, or that sum's adjoint's image.

    A factor solves once, for the columns that use it. Collective.
    """
    weights = weights.conj() if adjoint else weights
    used = np.flatnonzero(weights.any(axis=0))
    columns = [np.flatnonzero(weights[:, i]) for i in used]
    given = [block if len(some) == block.shape[1] else block[:, some] for some in columns]
    result = blocks.zeros(*block.shape, block, weights, pool.matrix.dtype)
    for j, image in pool.apply([pool.factors[i] for i in used], given, adjoint=adjoint):
        for column, solved in zip(columns[j], image.T, strict=True):
            result[:, column] += weights[column, used[j]] * solved
    return result


@dataclass(frozen=True, eq=False)
class Batches:
    """Up to ``widest`` systems advance together, as memory allows. Methods are collective."""

    pool: FactorPool[AffineMatrix]
    rhs: AffineVector
    widest: int

    @property
    def _vector_bytes(self) -> int:
        matrix = self.pool.matrix
        return matrix.pattern.shape[1] * np.result_type(matrix.dtype, self.rhs.terms).itemsize

    @property
    def restart(self) -> int:
        """Most solves take under ten steps, so short cycles cost less than narrow batches do."""
        vectors = _SHARE * self.pool.budget / self._vector_bytes / self.widest
        return int(np.clip((vectors - _AT_WORK) / 2, _SHORTEST, RESTART))

    @property
    def system_bytes(self) -> int:
        return (2 * self.restart + _AT_WORK) * self._vector_bytes

    @property
    def width(self) -> int:
        return int(np.clip(_SHARE * self.pool.budget / self.system_bytes, 1, self.widest))

    def iterate(
        self,
        values: Array,
        weights: Array,
        loads: Array,
        guesses: Array,
        rtol: Array | float,
        steps: int,
    ) -> tuple[Array, Array, Array]:
        """``gmres`` on ``A(values[j]) x = loads[:, j]``, with the weights in row j."""
        return gmres(
            self.pool.comm,
            lambda systems, block: self.pool.matrix.apply(values[systems], block),
            lambda systems, block: combine(self.pool, weights[systems], block),
            loads,
            guesses,
            Stopping(rtol, steps, self.restart),
        )

    def solve(
        self,
        values: Array,
        order: Sequence[int] | Array,
        attempt: Callable[[Array, Array], tuple[Array, Array]],
        faults: list[Error] | None = None,
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each batch's indices, its solutions, and which of them took a factorization.

        ``attempt(indices, loads)`` gives solutions, and which are accepted. The others' points are
        factorized. If that fails, the error joins any ``faults``, or else is raised.
        """
        count = -(-len(order) // self.width)
        for some in np.array_split(np.asarray(order), count) if count else ():
            loads = self.rhs.at(values[some])
            loads = loads.astype(np.result_type(loads, self.pool.matrix.dtype), copy=False)
            solutions, accepted = attempt(some, loads)
            for j in np.flatnonzero(missed := ~self.pool.comm.bcast(accepted)):
                try:
                    solutions[:, [j]] = self.pool.solve(values[some[[j]]], loads[:, [j]])
                except Error as fault:
                    if faults is None:
                        raise
                    faults.append(fault)
            yield some, solutions, missed
