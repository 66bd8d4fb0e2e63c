"""The choice of a kind of P_i, and of the ranks that share one, before anything is factorized."""

import enum
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse.csgraph

from fxprecond.algebra import blocks, work
from fxprecond.algebra.factorization import Factorization, SingleFactorization
from fxprecond.algebra.family import MatrixFamily, rows_at
from fxprecond.algebra.machine import memory_budget
from fxprecond.algebra.petsc_settings import is_direct
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error

_AMF, _METIS = 2, 5
_SEPARATOR_WORK = 150
#: A group should have room for this many factorizations: some to keep, and one at work.
_ROOM = 4
#: With fewer unknowns, or fewer bytes in a factor, there is nothing worth saving.
_LARGE, _LARGE_BYTES = 10_000, 2e8
#: A rank with fewer unknowns than this would spend its time waiting for messages.
_SHARE = 15_000
#: The P_i that a typical reduction makes, and the columns that it applies them to.
_MADE, _APPLIED = 8, 1000
#: Multigrid takes more steps than factors do, and may fail, so it must promise this gain.
_SAFE_GAIN = 1.6
#: A factor's work grows as this power of the ranks that share it, and multigrid's hardly at all.
#: On two ranks MUMPS was 1.45 times as quick to factorize, and 1.2 times to solve.
_SHARING = 0.6


class Method(enum.Enum):
    """The kinds of P_i, as a report names them."""

    MULTIGRID = "algebraic multigrid"
    SINGLE = "factors in single precision"
    DOUBLE = "factors in double precision"
    GIVEN = "the solver in petsc_options"


@dataclass(frozen=True)
class Strategy:
    """What a pool should do."""

    methods: dict[Method, float]  # to try in turn, with the bytes that each should take
    group_size: int  # the ranks that share one P_i
    mumps: Options
    iterate: bool  # whether a P_i should cost more than a solve by iteration
    advice: str = ""  # for when the last method is inexact, and fails
    notes: tuple[str, ...] = ()  # for the report
    symmetric: bool = False
    options: Options = field(default_factory=dict)  # the user's


def mumps_options(ordering: int, cholesky: bool) -> dict[str, object]:
    return {"mat_mumps_icntl_7": ordering, "pc_type": "cholesky" if cholesky else "lu"}


def ordering(group: MPI.Intracomm, pattern: scipy.sparse.csr_array) -> int:
    """MUMPS's ordering: nested dissection repays its own cost only if separators are large.

    A level of a breadth-first search is a separator, and a dense one of s unknowns takes s³
    operations. That is a few dozen for each matrix entry in 2D, and hundreds or more in 3D.
    """
    owned = pattern.shape[0]
    start = group.exscan(owned) or 0
    each = 0.0
    if owned:
        graph = pattern if group.size == 1 else pattern[:, start : start + owned]
        busiest = int(np.argmax(np.diff(graph.indptr)))
        levels = scipy.sparse.csgraph.dijkstra(graph, indices=busiest, unweighted=True)
        reached = levels[np.isfinite(levels)]
        # The figure for a rank's part grows at least as the root of its size.
        each = (len(reached) / (reached.max() + 1)) ** 3 / graph.nnz * group.size**0.5
    return _METIS if group.allreduce(each, op=MPI.MAX) > _SEPARATOR_WORK else _AMF


class Planner:
    """Looks at the operator at one point. Collective.

    Args:
        matrix: The operator.
        budget: The bytes that the pool should keep to.
        ceiling: The bytes that it must keep to.
        sizes: The sizes that a group may have, in ascending order.
    """

    def __init__(
        self, matrix: MatrixFamily, budget: float, ceiling: float, sizes: list[int]
    ) -> None:
        self._matrix, self._comm = matrix, matrix.comm
        self._budget, self._ceiling, self._sizes = budget, ceiling, sizes
        #: The real form of a complex matrix has twice the rows, and four times the entries.
        self._twice = 2 if matrix.dtype != blocks.SCALAR else 1
        self._size = self._twice * matrix.pattern.shape[1]
        self._stored = self._twice**2 * self._comm.allreduce(matrix.pattern.nnz)
        # Nested dissection in 3D leaves fewer than 2 n^(1/3) entries for each one of the matrix.
        self._at_most = 2 * self._size ** (1 / 3) * self._stored * blocks.SCALAR.itemsize
        self._ordering = ordering(self._comm, matrix.pattern)
        self._is_large_3d = self._ordering == _METIS and self._size >= _LARGE

    @cached_property
    def _symmetric(self) -> bool:
        return self._twice == 1 and self._matrix.is_symmetric

    def _group_for(self, needed: float, *, shared: bool = False) -> int:
        """The smallest group with room. If ``shared``, the largest that keeps its ranks busy."""
        share = self._budget / self._comm.size / _ROOM
        roomy = next((size for size in self._sizes if needed <= size * share), self._sizes[-1])
        return max([roomy] + [s for s in self._sizes if shared and s * _SHARE <= self._size])

    def _forecast(self, mumps: Options, *, single: bool) -> dict[Method, work.SolverCost]:
        """The cost in double precision, after that in ``single`` if this PETSc's MUMPS has it."""
        rows = rows_at(self._matrix, self._matrix.typical)
        solver = (SingleFactorization if single else Factorization)(self._comm, mumps)
        try:
            held, flops, entries = solver.forecast(abs(rows) if self._twice == 2 else rows)
        except Error:
            if not single:
                raise
            solver.read.clear()
        finally:
            solver.destroy()
        if single and "pc_precision" not in solver.read:
            return self._forecast(mumps, single=False)
        fill = self._twice**2
        return {
            method: work.of_factor(
                work.FactorCounts(share * held * fill, flops * self._twice**3, entries * fill),
                self._stored,
                self._size,
                method is Method.SINGLE,
            )
            for method, share in (
                {Method.SINGLE: 1, Method.DOUBLE: 2} if single else {Method.DOUBLE: 1}
            ).items()
        }

    def _has_one_signed_diagonal(self) -> bool:
        """Whether the diagonal lies in one half plane, as that of no saddle point does."""
        rows = rows_at(self._matrix, self._matrix.typical)
        diagonal = rows.diagonal(self._comm.exscan(rows.shape[0]) or 0)
        phases = diagonal / np.where(diagonal == 0, 1, abs(diagonal))
        mean = self._comm.allreduce(phases.sum())
        return bool(self._comm.allreduce(((phases * np.conj(mean)).real > 0).all(), op=MPI.LAND))

    def given(self, options: Options) -> Strategy:
        """For the user's own solver."""
        direct, mumps = is_direct(options), mumps_options(self._ordering, False)
        size = self._group_for(self._at_most if direct else work.of_preconditioner(self._stored)[0])
        advice = f"Choose a stronger solver or a smaller ksp_rtol than in petsc_options={options}."
        iterate = direct and self._is_large_3d
        return Strategy({Method.GIVEN: 0}, size, mumps, iterate, advice, options=options)

    def multigrid(self) -> Strategy:
        """For a user who has asked for multigrid, and left the details to us."""
        size = self._group_for(work.of_multigrid(self._stored, self._size).bytes, shared=True)
        advice = "Leave out petsc_options, to have the operator factorized."
        return Strategy({Method.MULTIGRID: 0}, size, {}, True, advice, (), self._symmetric)

    def exact(self, *, cholesky: bool = False) -> Strategy:
        """Factors in double precision."""
        needed, mumps = self._at_most, mumps_options(self._ordering, cholesky)
        if needed > max(self._ceiling, _LARGE_BYTES) or self._group_for(needed) > self._sizes[0]:
            needed = self._forecast(mumps, single=False)[Method.DOUBLE].bytes
            if needed > 2 * memory_budget(self._comm, None):
                raise Error(f"The operator is too large to factorize. {self._would_work(needed)}")
        return Strategy({Method.DOUBLE: needed}, self._group_for(needed), mumps, self._is_large_3d)

    def lean(self) -> Strategy:
        """The cheapest P_i that should work, and then others to fall back on."""
        symmetric, one_signed = self._symmetric, self._has_one_signed_diagonal()
        tight = self._at_most > max(self._budget / _ROOM, _LARGE_BYTES) and self._size >= _LARGE
        if not (self._is_large_3d or tight):
            # Pivoting on a zero diagonal costs a small LDLᵀ more than its symmetry saves.
            return self.exact(cholesky=symmetric and one_signed)
        costs = self._forecast(mumps_options(self._ordering, symmetric), single=True)
        best, room = next(iter(costs.values())), self._budget - self._matrix.bytes
        iterate = work.worth_iterating(best, work.PRODUCT * self._stored)
        if not iterate and _ROOM * (needed := costs[Method.DOUBLE].bytes) <= room:
            mumps = mumps_options(self._ordering, symmetric and one_signed)
            return Strategy({Method.DOUBLE: needed}, self._group_for(needed), mumps, False)
        cycle = work.of_multigrid(self._stored, self._size)
        short_of_memory = _ROOM * best.bytes > room and cycle.bytes < best.bytes
        analyses = _MADE * work.of_analysis(self._stored, self._size)
        sharing = self._group_for(best.bytes, shared=True) ** _SHARING
        slower = sharing * (analyses + _build_work(best)) / _build_work(cycle)
        methods = (
            {Method.MULTIGRID: cycle.bytes}
            if one_signed and (short_of_memory or slower > _SAFE_GAIN)
            else {}
        )
        methods |= {kind: cost.bytes for kind, cost in costs.items() if cost.bytes <= self._ceiling}
        advice = self._would_work(
            (costs[Method.DOUBLE] if Method.SINGLE in methods else best).bytes
        )
        if not methods:
            raise Error(
                "The operator is too large to factorize, and multigrid cannot solve a system whose "
                f"diagonal has zeros or both signs, as a saddle point's has. {advice}"
            )
        first = next(iter(methods))
        note = f"The preconditioner uses {first.value}, of about {_size(methods[first])} each"
        if first is Method.MULTIGRID and short_of_memory:
            note += f": a factor takes {_size(best.bytes)}, and the budget is {_size(self._budget)}"
        elif first is Method.MULTIGRID:
            note += f": factors would take {slower:.1f} times the work"
        # A greedy asks for few points at a time, so separate groups would mostly stand idle.
        size = self._group_for(methods[first], shared=True)
        return Strategy(
            methods,
            size,
            mumps_options(self._ordering, symmetric),
            iterate,
            advice,
            (f"{note}.",),
            symmetric,
        )

    def _would_work(self, needed: float) -> str:
        return (
            f"A factorization needs {_size(needed)}, beside {_size(self._matrix.bytes)} for the "
            f"operator and some room for vectors, and there is {_size(self._ceiling)} for all. "
            "Raise memory= or run on more nodes, coarsen the mesh, or give petsc_options a "
            "preconditioner that suits the problem."
        )


def _build_work(cost: work.SolverCost) -> float:
    return _MADE * cost.making + _APPLIED * cost.applying


def _size(count: float) -> str:
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
