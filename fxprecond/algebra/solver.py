"""What every kind of P_i provides. ``Factorization``, ``GivenSolver`` and ``Multigrid`` do."""

from collections.abc import Mapping
from typing import Protocol

import scipy.sparse

from fxprecond.algebra.work import SolverCost
from fxprecond.base.arrays import Array

type Options = Mapping[str, object]


class Solver(Protocol):
    """An implicit inverse P of matrices that share a pattern. Collective on one group of ranks.

    Its blocks hold PETSc's scalars. ``factorize`` and ``solve`` may raise ``SingularError``.
    """

    @property
    def cost(self) -> SolverCost: ...

    def factorize(self, rows: scipy.sparse.csr_array) -> None:
        """Set up for the matrix with these owned rows."""

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        """``P block``, or ``Pᴴ block``: a fixed linear map."""

    def solve(self, block: Array, rtol: float, *, adjoint: bool = False) -> Array:
        """``A⁻¹ block``, or ``A⁻ᴴ block``, checked, to a relative error of about ``rtol``."""

    def destroy(self) -> None: ...
