"""P_i at one point, with all that solvers know nothing of: null spaces, real forms and nodes."""

from dataclasses import dataclass
from functools import partial
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.blocks import Action
from fxprecond.algebra.factorization import Factorization, SingleFactorization
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.family import MatrixFamily
from fxprecond.algebra.given_solver import GivenSolver
from fxprecond.algebra.grid import Grid
from fxprecond.algebra.multigrid import Multigrid
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.nullspace import NullSpace, Pinning
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Solver
from fxprecond.algebra.strategy import Method, Strategy
from fxprecond.base.arrays import Array

RTOL = 1e-10


@dataclass(frozen=True, eq=False)
class GroupMatrix:
    """The structure of a ``MatrixFamily``, in a group's own distribution."""

    comm: MPI.Intracomm
    pattern: scipy.sparse.csr_array
    nullspace: NullSpace | None
    near_nullspace: Array | None
    nodes: Array
    block_size: int
    doubled: bool  # whether it is complex although PETSc is real

    @classmethod
    def of(cls, matrix: MatrixFamily, grid: Grid) -> Self:
        """Collective on all ranks."""
        space, modes, size = matrix.nullspace, matrix.near_nullspace, matrix.block_size
        if modes is None and space is not None and space.vectors.shape[1] > size:
            modes = space.vectors  # a free body's rigid motions
        nodes = np.column_stack(np.divmod(np.arange(matrix.pattern.shape[0]), size))
        nodes = nodes if matrix.nodes is None else matrix.nodes
        offset = matrix.comm.exscan(int(nodes[:, 0].max(initial=-1)) + 1) or 0
        return cls(
            grid.group,
            grid.stack(matrix.pattern),
            space and NullSpace(grid.spread(space.vectors), grid.spread(space.duals)),
            None if modes is None else grid.spread(modes),
            grid.spread(nodes + [offset, 0]),
            size,
            matrix.dtype != blocks.SCALAR,
        )

    def whole_nodes(self) -> NodeBlocks:
        nodes, modes, size = self.nodes, self.near_nullspace, self.block_size
        if self.doubled:
            nodes, size = np.repeat(nodes, 2, axis=0) * [1, 2], 2 * size
            nodes[1::2, 1] += 1
            modes = None if modes is None else np.kron(modes.real, np.eye(2))
        return NodeBlocks(self.comm, nodes, size, modes)


class PointInverse:
    """Collective on the group. ``last`` says that there is no other method to fall back on."""

    def __init__(self, matrix: GroupMatrix, strategy: Strategy, method: Method, last: bool) -> None:
        self._matrix, self.method, comm = matrix, method, matrix.comm
        self._pinning: Pinning | None = None
        self._is_exact = method is Method.DOUBLE or strategy.options.get("ksp_type") == "preonly"
        aggregates = strategy.options.get("pc_type") in ("gamg", "ml", "hypre")
        self._nodes = matrix.whole_nodes() if aggregates or method is Method.MULTIGRID else None
        self.solver: Solver
        if method is Method.MULTIGRID:
            assert self._nodes is not None
            self.solver = Multigrid(comm, self._nodes, strategy.symmetric, last)
        elif method is Method.GIVEN:
            self.solver = GivenSolver(comm, strategy.mumps, strategy.options, self._nodes)
        else:
            kind = SingleFactorization if method is Method.SINGLE else Factorization
            self.solver = kind(comm, strategy.mumps)

    def factorize(self, entries: Array) -> None:
        """Set up for the matrix with these entries in the family's pattern."""
        pattern, space = self._matrix.pattern, self._matrix.nullspace
        rows = scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        if space is None:
            return self._factorize(rows)
        self._pinning = pinning = Pinning(self._matrix.comm, space, rows)
        find_left = partial(pinning.find_left, partial(self._through, self._action(True, True)))
        try:
            self._factorize(pinning.pinned())
            settled = pinning.two_sided or find_left()
        except SingularError:
            if pinning.two_sided:
                raise
            # The left null space may vanish at the pins, as in a chain with an absorbing state.
            # Weak springs everywhere show where it does not.
            self._factorize(pinning.pinned(shift=1e-10))
            find_left()
            settled = False
        if not settled:
            self._factorize(pinning.pinned())
            find_left()
        return pinning.forget_matrix()

    def _factorize(self, rows: scipy.sparse.csr_array) -> None:
        rows = _real_form(rows) if self._matrix.doubled else rows
        self.solver.factorize(self._nodes.pad_matrix(rows) if self._nodes else rows)

    def _through(self, action: Action, block: Array) -> Array:
        """One of the solver's actions, on a block as the pool has it."""

        def padded(own: Array) -> Array:
            own = np.asfortranarray(own, blocks.SCALAR)
            return self._nodes.trim(action(self._nodes.pad(own))) if self._nodes else action(own)

        if not self._matrix.doubled:
            return blocks.by_parts(padded, block)
        image = padded(np.ascontiguousarray(block.T, complex).view(float).T)
        return np.ascontiguousarray(image.T).view(complex).T

    def _pseudo(self, action: Action, block: Array, adjoint: bool) -> Array:
        inverse = partial(self._through, action)
        return self._pinning.around(inverse, block, adjoint) if self._pinning else inverse(block)

    def _action(self, adjoint: bool, converged: bool) -> Action:
        if converged and not self._is_exact:
            return partial(self.solver.solve, rtol=RTOL, adjoint=adjoint)
        return partial(self.solver.apply, adjoint=adjoint)

    def apply(self, block: Array, *, adjoint: bool, converged: bool) -> Array:
        """``P block``, or ``Pᴴ block``. If ``converged``, an inexact P iterates to the inverse."""
        return self._pseudo(self._action(adjoint, converged), block, adjoint)

    def solve(self, load: Array | None, rtol: float) -> Array:
        """The solution for a column, if there is a unique one. By default, for a random one."""
        if load is None:
            owned = self._matrix.pattern.shape[0]
            rows = np.arange(owned) + (self._matrix.comm.exscan(owned) or 0)
            load = random_uniform(rows, 1, 0, Stream.START)
            if self.method in (Method.SINGLE, Method.MULTIGRID):
                return load  # their set-up has solved for one
        elif self._pinning:
            self._pinning.check_balance(load)
        return self._pseudo(partial(self.solver.solve, rtol=rtol), load, False)


def _real_form(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Each entry a + ib as the block [[a, −b], [b, a]]. Its transpose is then the adjoint's."""
    real, imaginary = rows.data.real, rows.data.imag
    entries = np.stack([real, -imaginary, imaginary, real], axis=1).reshape(-1, 2, 2)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    return scipy.sparse.bsr_array((entries, rows.indices, rows.indptr), shape).tocsr()
