"""Solves with the latest Jacobian, preconditioned by held factors of earlier ones."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.gmres import Stopping, gmres
from fxprecond.algebra.pool import Factor, FactorPool
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.problem.metric import Metric
from fxprecond.problem.layout import nodes_of

#: The most factors that are held, beside one that is pinned.
_HELD = 4
#: The iterations to try with a held factor, at least and at most. Between them they are this share
#: of what ``algebra.work`` allows for a new one: a Jacobian has two solves, each of one column,
#: which takes three times as long as a column of a block. With all of it, `rubber` builds in twice
#: the time.
_ITERATIONS, _SHARE = (4, 60), 1 / 6
#: After held factors have failed, the most Jacobians that are factorized without trying them.
_MOST_SKIPPED = 7


class JacobianFamily:
    """A ``MatrixFamily`` that knows only its latest member. A value is that member's point."""

    dtype = blocks.SCALAR

    def __init__(self, residual: Residual, metric: Metric) -> None:
        self.comm, self.nullspace, self._residual = residual.comm, metric.nullspace, residual
        free, near = residual.constraints.free, residual.near_nullspace
        V, *others = residual.dofs.spaces
        self.block_size = 1 if others else V.dofmap.index_map_bs
        self.nodes = nodes_of(free, self.block_size)
        self.near_nullspace = None if near is None else np.asfortranarray(near[free])
        self.typical, self.latest = np.empty(0), np.empty(0)

    @property
    def pattern(self) -> scipy.sparse.csr_array:
        return self._residual.assembler.pattern

    @property
    def is_symmetric(self) -> bool:
        return self._residual.is_symmetric

    @cached_property
    def bytes(self) -> float:
        return 80.0 * self.comm.allreduce(self.pattern.nnz)  # with the assembler's copies

    def entries(self, value: Array) -> Array:
        return self.latest

    def describe(self, value: Array) -> str:
        return self._residual.parameters.describe(value)


class Jacobians:
    """Every method is collective. ``solver`` holds ``FactorPool``'s options.

    Attributes:
        factorizations: How many have been made.
    """

    def __init__(self, residual: Residual, metric: Metric, solver: Mapping[str, Any]) -> None:
        self._residual, self._solver, self.comm = residual, solver, residual.comm
        self.family = JacobianFamily(residual, metric)
        self._scale = np.sqrt(abs(blocks.diagonal(metric.product)))[:, None]
        self._matrix: Any = None
        self._own: Factor | None = None  # the latest Jacobian's
        self._pinned: Factor | None = None
        self.factorizations = self._patience = self._skipped = 0

    @cached_property
    def pool(self) -> FactorPool[JacobianFamily]:
        """It is planned for the Jacobian that is the latest when it is first used."""
        return FactorPool(self.family, **self._solver, lean=True)

    def assemble(self, value: Array) -> bool:
        """The Jacobian at the assembler's state becomes the latest, if it is finite."""
        entries, pattern = self._residual.assembler.jacobian(), self.family.pattern
        if self.comm.allreduce(int(not np.isfinite(entries).all())):
            return False
        self.family.typical, self.family.latest, self._own = value, entries, None
        if self._matrix is not None:
            self._matrix.destroy()
        rows = scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        self._matrix = blocks.from_owned_rows(self.comm, rows)
        return True

    def diagonal(self) -> Array:
        return blocks.diagonal(self._matrix)

    def solve(self, load: Array, rtol: float) -> Array:
        """``J⁻¹ load``, to a relative error of about ``rtol``. Raises ``SingularError``."""
        pool, block = self.pool, load[:, None]
        if self._own is None or not pool.exact:
            if self._own is None and self._skipped < self._patience:
                self._skipped += 1
            elif pool.factors:
                found = self._iterate(block, rtol)
                if self._own is None:
                    longer = min(2 * self._patience + 1, _MOST_SKIPPED) if self._is_cheap else 0
                    self._patience, self._skipped = longer if found is None else 0, 0
                if found is not None:
                    return found[:, 0]
            if self._own is None and self.family.nullspace is None:
                return self._factorize(block, rtol)[:, 0]
        return self._apply(self._factor(), block, converged=not pool.exact)[:, 0]

    @property
    def _iterations(self) -> int:
        pool = self.pool
        worth = _SHARE * pool.factor_work / (pool.apply_work + pool.product_work)
        return int(np.clip(worth, *_ITERATIONS))

    @property
    def _is_cheap(self) -> bool:
        """Whether a factorization costs so little that a failed iteration matters beside it."""
        return self.pool.exact and self._iterations < _ITERATIONS[1] / 3

    def _iterate(self, block: Array, rtol: float) -> Array | None:
        """GMRES on ``P J x = P load``, whose residual is close to the error, in any units."""
        pool, to_unit = self.pool, self._residual.parameters.to_unit
        with np.errstate(all="ignore"):  # a path may start at zero, on a logarithmic scale
            points = to_unit(np.array([self.family.typical, *(x.value for x in pool.factors)]))
            distances = np.nan_to_num(np.linalg.norm(points[1:] - points[0], axis=1), nan=np.inf)
        factor = self._own or pool.factors[-1 - int(distances[::-1].argmin())]

        def matrix(_: Array, x: Array) -> Array:
            return self._scale * self._apply(factor, blocks.multiply(self._matrix, x / self._scale))

        most = self._iterations if self.pool.exact else max(self._iterations, _ITERATIONS[1] // 2)
        loads, goal = self._scale * self._apply(factor, block), Stopping(rtol, most)
        found, [left], _ = gmres(self.comm, matrix, lambda _, x: x, loads, 0 * loads, goal)
        return found / self._scale if left <= 2 * rtol else None

    def _apply(self, factor: Factor, block: Array, **options: bool) -> Array:
        [(_, image)] = self.pool.apply([factor], [block], **options)
        return image

    def _factorize(self, block: Array | None = None, rtol: float = 1e-10) -> Array:
        pool = self.pool
        held = [factor for factor in pool.factors if factor is not self._pinned]
        room = int(pool.room / max(pool.factor_bytes, 1)) - (self._pinned is not None)
        for factor in held[: max(len(held) + 1 - max(min(_HELD, room), 1), 0)]:
            pool.drop(factor)
        self.factorizations += 1
        found = pool.solve(self.family.typical[None], block, keep=1, rtol=rtol)
        self._own = pool.factors[-1]
        return found

    def _factor(self) -> Factor:
        if self._own is None:
            self._factorize()
        assert self._own is not None
        return self._own

    def hold(self) -> None:
        """Factorize the latest Jacobian, for many solves with it."""
        self._factor()

    def pin(self) -> None:
        """The inverse of the latest Jacobian becomes P, which is held for good."""
        self._pinned = self._factor()

    def transposed(self, block: Array) -> Array:
        """``Pᵀ block``."""
        assert self._pinned is not None
        return self._apply(self._pinned, block, adjoint=True, converged=self.pool.multigrid)

    def destroy(self) -> None:
        if "pool" in self.__dict__:
            self.pool.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
