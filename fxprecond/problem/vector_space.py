"""Solutions as PETSc vectors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.problem.full_problem import FullProblem, Surplus
from fxprecond.problem.outputs import Output


@dataclass(frozen=True, eq=False)
class VectorSpace:
    """Every unknown is free, and a solution is a ``PETSc.Vec`` if one can hold it."""

    comm: MPI.Intracomm
    numbering: Array

    @property
    def free(self) -> Array:
        return np.ones(len(self.numbering), bool)

    def expand(self, free: Array, value: Array) -> PETSc.Vec | Array:
        return free.copy() if blocks.is_foreign(free) else blocks.as_vector(self.comm, free)

    def restrict(self, solution: Any) -> Array:
        return self._owned(solution)[self.free]

    def surplus(self, solution: Any, free: Array, error: Array, value: Array) -> Surplus:
        return Surplus(0, 0, {})

    def _owned(self, solution: Any) -> Array:
        owned = solution.array_r if isinstance(solution, PETSc.Vec) else solution
        with collective(self.comm):
            if not isinstance(owned, np.ndarray) or owned.shape != self.free.shape:
                raise Error(
                    "The solution must be a PETSc.Vec like the one problem.solve returns, or a "
                    "NumPy array of its owned entries."
                )
        return owned.astype(np.result_type(owned, blocks.SCALAR))


@dataclass(frozen=True, eq=False)
class PenaltySpace(VectorSpace):
    """Vectors in which penalties fix some entries. The other attributes are on all rows."""

    fixed: Array
    boundary: AffineVector  # g(ξ)
    diagonal: AffineVector  # the penalties
    product: PETSc.Mat
    outputs: Mapping[str, Output]
    with_penalties: Callable[[], FullProblem]  # the problem as it was given

    @property
    def free(self) -> Array:
        return ~self.fixed

    def expand(self, free: Array, value: Array) -> PETSc.Vec | Array:
        return super().expand(self._whole(free, value)[:, 0], value)

    def _whole(self, free: Array, value: Array | None = None) -> Array:
        """The column ``T free``, plus g at any ``value``."""
        whole = blocks.zeros(len(self.fixed), 1, free)
        whole[self.free, 0] = free
        return whole if value is None else whole + self.boundary.at(self._own(value))

    def _own(self, value: Array) -> Array:
        """A kind may give its points further coordinates."""
        return value[None, : len(self.boundary.coefficients.parameters)]

    def surplus(self, solution: Any, free: Array, error: Array, value: Array) -> Surplus:
        inside, values = self._whole(free, value), self._own(value)
        breach = (self._owned(solution)[:, None] - inside) * self.fixed[:, None]
        sums = 2 * np.hstack([self._whole(error), inside]) + breach
        squares = blocks.inner(self.comm, blocks.multiply(self.product, breach), sums)[0].real
        pair, twice = np.hstack([inside, inside + breach]), values.repeat(2, axis=0)
        changes = {
            name: np.diff(y.at(self.comm, pair, twice, blocks.zeros(2, 0)))[0]
            for name, y in self.outputs.items()
        }
        return Surplus(squares[0], squares[1], changes)
