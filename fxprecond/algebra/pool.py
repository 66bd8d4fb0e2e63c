"""Factorizations of an affine matrix, shared out over groups of ranks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse.csgraph

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.collective import collective
from fxprecond.algebra.grid import Grid
from fxprecond.algebra.machine import memory_budget
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Options, SingularError, Solver, is_direct
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count

_AMF, _METIS = 2, 5
#: A group should have room for this many factorizations: some to keep, and one at work.
_ROOM = 4


@dataclass(frozen=True, eq=False)
class Factor:
    """``P_i = A(ξ_i)⁻¹``. Every rank has this handle; one group has the ``solver``."""

    value: Array
    group: int
    solver: Solver | None


class FactorPool:
    """Makes and applies factorizations. Every method is collective.

    Blocks come and go in the matrix's own distribution, whichever ranks do the solves. MUMPS
    applies a distributed factor more slowly than a serial one, so a group is a single rank
    unless memory calls for more, and the groups work on different factors at once.

    Args:
        matrix: The matrices to factorize.
        memory: Bytes over all ranks, or a size such as ``"4GB"``. Default: half of the memory.
        ranks_per_factor: The size of a group, if the user has chosen one.
        petsc_options: A solver in place of MUMPS's exact LU factorization.
        lean: Whether a large problem may get cheaper, inexact ``P_i``. Solves stay accurate.
    """

    def __init__(
        self,
        matrix: AffineMatrix,
        *,
        memory: float | str | None = None,
        ranks_per_factor: int | None = None,
        petsc_options: Options | None = None,
        lean: bool = False,
    ) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise Error("petsc_options must be a mapping, such as {'pc_type': 'gamg'}.")
        self.matrix = matrix
        self.comm = matrix.comm
        self.lean = lean
        #: Whether ``P_i`` is ``A(ξ_i)⁻¹`` to double precision.
        self.exact = not petsc_options
        #: Sentences for the report: what was chosen, and why.
        self.notes: list[str] = []
        #: The work of a factorization, of applying it to a column, and of ``A(ξ)`` times a column.
        self.factor_work = self.apply_work = self.product_work = 0.0
        #: Whether a factorization costs more than a solve by iteration.
        self.worth_iterating = False
        self.options = {str(k).lstrip("-"): v for k, v in (petsc_options or {}).items()}
        self.budget = memory_budget(self.comm, memory)
        self.factors: list[Factor] = []
        #: The size of the largest factorization so far, in bytes.
        self.factor_bytes = 0.0
        self._owned = matrix.pattern.shape[0]
        self._working: Solver | None = None
        self.ranks_per_factor = self._group_size(ranks_per_factor)
        self._arrange(self.ranks_per_factor)

    def _arrange(self, group_size: int) -> None:
        self._grid = Grid(self.comm, group_size, self._owned)
        self._pattern = self._grid.stack(self.matrix.pattern)
        self._ordering = _ordering(self._grid.group, self._pattern)

    def _group_size(self, chosen: int | None) -> int:
        ranks = self.comm.size
        sizes = [size for size in range(1, ranks + 1) if ranks % size == 0]
        if chosen is not None:
            if check_count("ranks_per_factor", chosen) not in sizes:
                raise Error(
                    f"ranks_per_factor must divide the {ranks} rank(s): use one of {sizes}."
                )
            return chosen
        # Nested dissection in 3D leaves fewer than 2 n^(1/3) entries for each one of the matrix.
        fill = 2 * self.matrix.pattern.shape[1] ** (1 / 3) if is_direct(self.options) else 6
        needed = fill * self.comm.allreduce(self.matrix.pattern.nnz) * blocks.SCALAR.itemsize
        share = self.budget / ranks / _ROOM
        if ranks > 1 and needed > share and is_direct(self.options):
            needed = self._trial_bytes()
        return next((size for size in sizes if needed <= size * share), ranks)

    def _trial_bytes(self) -> float:
        """The size of one factorization, measured on all ranks together."""
        self._arrange(self.comm.size)
        try:
            self.solve(self.matrix.coefficients.parameters.draw(1, 0, Stream.START))
        finally:
            self.destroy()
        measured, self.factor_bytes = self.factor_bytes, 0.0
        return measured

    @property
    def groups(self) -> int:
        return self._grid.groups

    @property
    def capacity(self) -> int:
        """How many factorizations the budget can keep: at least one."""
        return max(1, int(self.budget / max(self.factor_bytes, 1)))

    def solve(self, values: Array, loads: Array | None = None, *, keep: int = 0) -> Array:
        """The block of solutions ``A(values[j])⁻¹ loads[:, j]``, each checked.

        The factorizations at the first ``keep`` points are appended to ``factors``. Without
        ``loads``, random ones serve to find out whether a matrix is singular.
        """
        if loads is None:
            rows = np.arange(*self.matrix.terms[0].getOwnershipRange())
            loads = random_uniform(rows, len(values), 0, Stream.START)
        solutions = blocks.zeros(*loads.shape)
        for start in range(0, len(values), self.groups):
            # Kept factors take the groups in turn, so that each group has its share of them.
            turn = len(self.factors)
            jobs = [start + (group - turn) % self.groups for group in range(self.groups)]
            results = self._factorize(values, loads, jobs)
            for job, group in sorted((job, g) for g, job in enumerate(jobs) if job < len(values)):
                solutions[:, job] = results[group][:, 0]
                if job < keep:
                    mine = group == self._grid.index
                    self.factors.append(Factor(values[job], group, self._working if mine else None))
                    self._working = None if mine else self._working
        return solutions

    def _factorize(self, values: Array, loads: Array, jobs: list[int]) -> list[Array]:
        """Group g factorizes and solves at point ``jobs[g]``, if there is such a point."""
        entries = self._grid.send_entries(
            [self.matrix.entries(values[j]) if j < len(values) else np.empty(0) for j in jobs]
        )
        given = [loads[:, job : job + 1] for job in jobs]
        block = self._grid.send(given)
        size = 0.0
        with collective(self.comm):
            if block.shape[1]:
                if self._working is None:
                    group = self._grid.group
                    self._working = Solver(group, self._pattern, self._ordering, self.options)
                try:
                    self._working.factorize(entries)
                    block = self._working.solve_checked(block)
                except SingularError as error:
                    raise self._singular(values[jobs[self._grid.index]], error) from None
                size = self._working.bytes
        self.factor_bytes = self.comm.allreduce(max(size, self.factor_bytes), op=MPI.MAX)
        return self._grid.fetch(block, [piece.shape[1] for piece in given])

    def _singular(self, value: Array, cause: SingularError) -> Error:
        return SingularError(
            f"The operator is singular at {self.matrix.coefficients.parameters.describe(value)}: "
            f"{cause}. Look for a missing boundary condition, a pressure or a rigid motion left "
            "free, a coefficient that vanishes, or a resonance at that point."
        )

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
        for jobs in zip_longest(*queues):
            sent = [nothing if job is None else given[job] for job in jobs]
            block = self._grid.send(sent)
            with collective(self.comm):
                if block.shape[1]:
                    solver = factors[jobs[self._grid.index]].solver
                    assert solver is not None
                    block = (
                        solver.solve(block) if converged else solver.apply(block, adjoint=adjoint)
                    )
            results = self._grid.fetch(block, [piece.shape[1] for piece in sent])
            yield from ((j, r) for j, r in zip(jobs, results, strict=True) if j is not None)

    def release(self, keep: int = 0) -> None:
        """Free the kept factorizations, but for the first ``keep``."""
        for factor in self.factors[keep:]:
            if factor.solver is not None:
                factor.solver.destroy()
        self.factors = self.factors[:keep]

    def drop(self, factor: Factor) -> None:
        """Free one of the kept factorizations. The others keep their order."""
        self.factors = [other for other in self.factors if other is not factor]
        if factor.solver is not None:
            factor.solver.destroy()

    def rest(self) -> None:
        """Free the factorization that the last ``solve`` left, which only speeds up the next."""
        if self._working is not None:
            self._working.destroy()
            self._working = None

    def destroy(self) -> None:
        """Free everything."""
        self.release()
        self.rest()
        self._grid.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _ordering(group: MPI.Intracomm, pattern: scipy.sparse.csr_array) -> int:
    """MUMPS's ordering: nested dissection repays its own cost only if separators are large.

    A level of a breadth-first search is a separator, and a dense one of s unknowns takes s³
    operations. That is a few dozen for each matrix entry in 2D, and hundreds or more in 3D.
    """
    owned = pattern.shape[0]
    start = group.exscan(owned) or 0
    work = 0.0
    if owned:
        graph = pattern[:, start : start + owned]
        busiest = int(np.argmax(np.diff(graph.indptr)))
        levels = scipy.sparse.csgraph.dijkstra(graph, indices=busiest, unweighted=True)
        reached = levels[np.isfinite(levels)]
        work = (len(reached) / (reached.max() + 1)) ** 3 / graph.nnz
    return _METIS if group.allreduce(work, op=MPI.MAX) > 150 else _AMF
