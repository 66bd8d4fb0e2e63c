"""Factorizations of a family of matrices, shared out over groups of ranks."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Self

import numpy as np

from fxprecond.algebra import blocks, work
from fxprecond.algebra.collective import collective
from fxprecond.algebra.factorization import Factorization
from fxprecond.algebra.failures import SingularError, UnsolvedError, explained
from fxprecond.algebra.family import MatrixFamily
from fxprecond.algebra.grid import Grid
from fxprecond.algebra.machine import memory_budget
from fxprecond.algebra.point_inverse import RTOL, GroupMatrix, PointInverse
from fxprecond.algebra.solver import Options
from fxprecond.algebra.strategy import Method, Planner
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count

#: The default budget is half of the memory. All that we hold may take this many times that.
_STRETCH = 1.4
#: The peak of a multigrid hierarchy's set-up, in times its final size.
_SET_UP = 2.5


@dataclass(frozen=True, eq=False)
class Factor:
    """``P_i ≈ A(ξ_i)⁻¹``. Every rank has this handle; one group has the ``inverse``."""

    value: Array
    group: int
    inverse: PointInverse | None


class FactorPool[M: MatrixFamily]:
    """Makes and applies factorizations. Every method is collective.

    Blocks come and go in the matrix's own distribution, whichever ranks do the solves. MUMPS
    applies a distributed factor more slowly than a serial one, so a group is a single rank
    unless the problem is large, and the groups work on different factors at once.

    If the matrix has a null space, every inverse is a pseudo-inverse.

    Args:
        matrix: The matrices to factorize.
        memory: Bytes over all ranks, or a size such as ``"4GB"``. Default: half of the memory.
        ranks_per_factor: The size of a group, if the user has chosen one.
        petsc_options: A solver in place of MUMPS's exact LU factorization.
        lean: Whether a large problem may get cheaper, inexact ``P_i``. Solves stay accurate.

    Attributes:
        exact: Whether every ``P_i`` is ``A(ξ_i)⁻¹`` to double precision.
        factor_bytes: The size of the largest factorization so far.
        factor_work: The work of a solve at a new point, in the units of ``algebra.work``.
        apply_work: That of applying a ``P_i`` to a column.
        product_work: That of ``A(ξ)`` times a column.
        worth_iterating: Whether a factorization costs more than a solve by iteration. It is a
            forecast until the first ``solve``.
        notes: Sentences for the report: what was chosen, and why.
        reserved: The bytes that the caller holds, which it sets.
    """

    def __init__(
        self,
        matrix: M,
        *,
        memory: float | str | None = None,
        ranks_per_factor: int | None = None,
        petsc_options: Options | None = None,
        lean: bool = False,
    ) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise Error("petsc_options must be a mapping, such as {'pc_type': 'gamg'}.")
        self.matrix, self.comm = matrix, matrix.comm
        self.options = {str(k).lstrip("-"): v for k, v in (petsc_options or {}).items()}
        self.budget = memory_budget(self.comm, memory)
        self._ceiling = self.budget * (_STRETCH if memory is None else 1)
        planner = Planner(matrix, self.budget, self._ceiling, self._group_sizes(ranks_per_factor))
        if lean and self.options == {"pc_type": "gamg"}:
            strategy = planner.multigrid()
        elif self.options:
            strategy = planner.given(self.options)
        else:
            strategy = planner.lean() if lean else planner.exact()
        self._methods, self._strategy = list(strategy.methods), strategy
        self.exact = self._methods == [Method.DOUBLE]
        self.ranks_per_factor = strategy.group_size
        self.notes, self.worth_iterating = list(strategy.notes), strategy.iterate or self.multigrid
        self.factors: list[Factor] = []
        self.reserved, self._matrix_bytes = 0.0, matrix.bytes
        self.factor_bytes = self.factor_work = self.apply_work = 0.0
        self.product_work = work.PRODUCT * self.comm.allreduce(matrix.pattern.nnz)
        self._owned = matrix.pattern.shape[0]
        self._grid = Grid(self.comm, self.ranks_per_factor, self._owned)
        self._unread = set(strategy.options)
        self._structure = GroupMatrix.of(matrix, self._grid)
        #: This group's last inverse that was not kept. Its analysis serves the next point.
        self._working: PointInverse | None = None

    def _group_sizes(self, chosen: int | None) -> list[int]:
        ranks = self.comm.size
        sizes = [size for size in range(1, ranks + 1) if ranks % size == 0]
        if chosen is not None and check_count("ranks_per_factor", chosen) not in sizes:
            raise Error(f"ranks_per_factor must divide the {ranks} rank(s): use one of {sizes}.")
        return sizes if chosen is None else [chosen]

    @property
    def groups(self) -> int:
        return self._grid.groups

    @property
    def capacity(self) -> int:
        """How many factorizations the budget can keep: at least one."""
        return max(1, int(self.budget / max(self.factor_bytes, 1)))

    @property
    def multigrid(self) -> bool:
        """Whether new ``P_i`` are multigrid's."""
        return self._methods[0] is Method.MULTIGRID

    @property
    def room(self) -> float:
        """The bytes for kept factors, and for whatever the caller keeps with each.

        The operator, the factors at work and ``reserved`` count too. But the default budget may
        stretch to hold them.
        """
        working = self.groups * self.factor_bytes * (_SET_UP if self.multigrid else 1)
        return min(self.budget, self._ceiling - self._matrix_bytes - self.reserved - working)

    def solve(
        self, values: Array, loads: Array | None = None, *, keep: int = 0, rtol: float = RTOL
    ) -> Array:
        """The block of solutions ``A(values[j])⁻¹ loads[:, j]``, each checked.

        The factorizations at the first ``keep`` points are appended to ``factors``. Without
        ``loads``, it only finds out whether the matrices are singular. If ``P_i`` is inexact, the
        solves iterate to a relative error of about ``rtol``.

        Raises:
            SingularError: On every rank. ``factors`` is then as it was before the call.
        """
        before, solutions = len(self.factors), [blocks.zeros(self._owned, 0, self.matrix.dtype)]
        try:
            for start in range(0, len(values), self.groups):
                # Kept factors take the groups in turn, so that each group has its share of them.
                turn = len(self.factors)
                jobs = [start + (group - turn) % self.groups for group in range(self.groups)]
                found = self._round(values, loads, jobs, rtol)
                for j, group in sorted((j, g) for g, j in enumerate(jobs) if j < len(values)):
                    solutions.append(found[group])
                    if j < keep:
                        mine = group == self._grid.index
                        self.factors.append(
                            Factor(values[j], group, self._take() if mine else None)
                        )
        except Error:
            self.release(keep=before)
            raise
        return np.asfortranarray(np.hstack(solutions))

    def _round(
        self, values: Array, loads: Array | None, jobs: list[int], rtol: float
    ) -> list[Array]:
        """Group g solves at point ``jobs[g]``, if there is one, by the first method that works."""
        grid, job, notes = self._grid, jobs[self._grid.index], []
        entries = grid.send(
            [self.matrix.entries(values[j]) if j < len(values) else np.empty(0) for j in jobs]
        )
        load = None if loads is None else grid.send([loads[:, j : j + 1] for j in jobs])
        solution, methods = blocks.zeros(self._structure.pattern.shape[0], 0), self._affordable()
        for method, then in zip_longest(methods, methods[1:]):
            try:
                with collective(self.comm):
                    if job < len(values):
                        solution = self._attempt(method, not then, values[job], entries, load, rtol)
                break
            except SingularError as error:
                if not then:
                    raise
                notes.append(f"It went from {method.value} to {then.value}, because {error}.")
        self._methods = self._methods[self._methods.index(method) :]
        self.notes += notes
        self._learn(self._working if job < len(values) else None)
        return grid.fetch(solution)

    def _attempt(
        self,
        method: Method,
        last: bool,
        value: Array,
        entries: Array,
        load: Array | None,
        rtol: float,
    ) -> Array:
        """Collective on the group."""
        if self._working is None or self._working.method is not method:
            self._free_working()
            self._working = PointInverse(self._structure, self._strategy, method, last)
        try:
            self._working.factorize(entries)
            return self._working.solve(load, rtol)
        except Error as error:
            self._free_working()
            if isinstance(error, SingularError) and method in (Method.SINGLE, Method.MULTIGRID):
                if not last:
                    raise
                error = UnsolvedError(f"with {method.value}, {error}")
            point, declared = self.matrix.describe(value), self.matrix.nullspace is not None
            raise explained(error, point, self._strategy.advice, declared) from error.__cause__

    def _affordable(self) -> list[Method]:
        """The present method, and those to fall back on that fit beside the kept factors."""
        held = self._matrix_bytes + self.reserved + len(self.factors) * self.factor_bytes
        free, sizes = (self._ceiling - held) / self.groups, self._strategy.methods
        return self._methods[:1] + [each for each in self._methods[1:] if sizes[each] <= free]

    def _learn(self, inverse: PointInverse | None) -> None:
        """From each group's latest inverse, in the same way on every rank."""
        solver = inverse and inverse.solver
        read = solver.read if isinstance(solver, Factorization) else set[str]()
        costs, reads = zip(
            *self.comm.allgather((solver.cost if solver else (0, 0, 0), read)), strict=True
        )
        cost = work.SolverCost(*np.max(costs, axis=0).tolist())
        self.factor_bytes = max(self.factor_bytes, cost.bytes)
        self.factor_work, self.apply_work = cost.making, cost.applying
        self.worth_iterating = self.multigrid or work.worth_iterating(cost, self.product_work)
        unread, self._unread = self._unread.difference(*reads), set()
        if unread:
            self.notes.append(
                f"PETSc did not use these petsc_options: {', '.join(sorted(unread))}. Check their "
                "spelling, and that they belong to the solver that the others choose."
            )
            warnings.warn(self.notes[-1], stacklevel=4)

    def _take(self) -> PointInverse | None:
        taken, self._working = self._working, None
        return taken

    def apply(
        self,
        factors: Sequence[Factor],
        given: Sequence[Array],
        *,
        adjoint: bool = False,
        converged: bool = False,
    ) -> Iterator[tuple[int, Array]]:
        """Yield ``(j, P_j given[j])`` for each factor, in no fixed order. Consume it all.

        ``adjoint`` applies ``P_jᴴ``. ``converged`` iterates to ``A(ξ_j)⁻¹`` if ``P_j`` is inexact.
        """
        queues = [
            [j for j, factor in enumerate(factors) if factor.group == group]
            for group in range(self.groups)
        ]
        nothing = blocks.zeros(self._owned, 0)
        width = blocks.widest(2 * self.groups * self.matrix.pattern.shape[1])
        for jobs in zip_longest(*queues):
            sent = [nothing if job is None else given[job] for job in jobs]
            job, pieces = jobs[self._grid.index], []
            for some in blocks.column_ranges(max(1, *(block.shape[1] for block in sent)), width):
                block = self._grid.send([whole[:, some] for whole in sent])
                with collective(self.comm):
                    if block.shape[1]:
                        inverse = factors[job].inverse
                        assert inverse is not None
                        block = inverse.apply(block, adjoint=adjoint, converged=converged)
                pieces.append(self._grid.fetch(block))
            for j, parts in zip(jobs, zip(*pieces, strict=True), strict=True):
                if j is not None:
                    yield j, parts[0] if len(parts) == 1 else np.hstack(parts)

    def drop(self, factor: Factor) -> None:
        """Free one of the kept factorizations. The others keep their order."""
        self.factors = [other for other in self.factors if other is not factor]
        if factor.inverse is not None:
            factor.inverse.solver.destroy()

    def release(self, keep: int = 0) -> None:
        """Free the kept factorizations, but for the first ``keep``."""
        for factor in self.factors[keep:]:
            self.drop(factor)

    def _free_working(self) -> None:
        """Free the factorization that the last ``solve`` left, which only speeds up the next."""
        if taken := self._take():
            taken.solver.destroy()

    def destroy(self) -> None:
        """Free everything."""
        self.release()
        self._free_working()
        self._grid.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
