"""One group's work at a new point: factorize, solve, and fall back if the method fails."""

from dataclasses import dataclass

import numpy as np

from fxprecond.algebra import blocks, work
from fxprecond.algebra.failures import SingularError, UnsolvedError
from fxprecond.algebra.family import MatrixFamily
from fxprecond.algebra.grid import Grid
from fxprecond.algebra.nullspace import NullSpace
from fxprecond.algebra.petsc_settings import Options
from fxprecond.algebra.point_inverse import GroupOperator, PointInverse
from fxprecond.algebra.solver import Solver
from fxprecond.algebra.strategy import Method, Strategy, ordering
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error


@dataclass(frozen=True, eq=False)
class Job:
    """A matrix's entries, whether its P_i is to be kept, and the system to solve, if any."""

    entries: Array
    kept: bool
    rtol: float
    load: Array | None = None
    guess: Array | None = None


@dataclass(frozen=True)
class Outcome:
    """The method that succeeded, its cost, why those before it failed, and the options it read."""

    method: Method
    cost: work.Cost
    reason: str
    read: set[str]


class Workbench:
    """It holds on to its last solver, whose analysis serves the next point.

    Making one is collective on all ranks; its methods, on the group. ``order`` is MUMPS's
    ordering, if that is known for the group.
    """

    def __init__(
        self,
        matrix: MatrixFamily,
        grid: Grid,
        strategy: Strategy,
        options: Options,
        order: int | None,
    ) -> None:
        def spread(block: Array) -> Array:
            return grid.send([block] * grid.groups)

        pattern, space, modes = grid.stack(matrix.pattern), matrix.nullspace, matrix.near_nullspace
        if modes is None and space is not None and space.vectors.shape[1] > matrix.block_size:
            modes = space.vectors  # a free body's rigid motions
        nodes = np.column_stack(np.divmod(np.arange(matrix.pattern.shape[0]), matrix.block_size))
        nodes = nodes if matrix.nodes is None else matrix.nodes
        offset = matrix.comm.exscan(int(nodes[:, 0].max(initial=-1)) + 1) or 0
        self._operator = GroupOperator(
            comm=grid.group,
            pattern=pattern,
            nullspace=space and NullSpace(spread(space.vectors), spread(space.duals)),
            near_nullspace=None if modes is None else spread(modes),
            nodes=spread(nodes + np.array([offset, 0.0])).real.astype(int),
            block_size=matrix.block_size,
            symmetric=Method.MULTIGRID in strategy.methods and matrix.is_symmetric,
            cholesky=strategy.cholesky,
            ordering=order or ordering(grid.group, pattern),
            options=options,
        )
        self._working: PointInverse | None = None
        #: Whether multigrid may reuse its interpolations, as it does until that fails.
        self._borrow = True

    def run(self, job: Job, methods: list[Method]) -> tuple[Array, Outcome]:
        """The solution by the first of the ``methods`` that succeeds."""
        reason, doubled = "", blocks.is_foreign(job.entries)
        for method in methods:
            if self._working and (self._working.method, self._working.doubled) != (method, doubled):
                self.clear()
            last = method is methods[-1]
            inverse = self._working or PointInverse(self._operator, method, doubled, last)
            self._working = inverse
            try:
                inverse.factorize(job.entries, borrow=self._borrow and not job.kept)
                solution = inverse.solve_checked(job.load, job.guess, job.rtol, job.kept)
            except Error as error:
                self.clear()  # MUMPS does not recover from a failure
                if not isinstance(error, SingularError) or method in (Method.DOUBLE, Method.GIVEN):
                    raise
                if inverse.borrowed:
                    self._borrow = False
                    return self.run(job, methods)
                reason = str(error)
            else:
                read = inverse.solver.read if isinstance(inverse.solver, Solver) else set()
                return solution, Outcome(method, inverse.cost, reason, read)
        raise UnsolvedError(f"with {methods[-1].value}, {reason}")

    def take(self) -> PointInverse | None:
        """Hand over the last solver."""
        taken, self._working = self._working, None
        return taken

    def clear(self) -> None:
        if taken := self.take():
            taken.destroy()
