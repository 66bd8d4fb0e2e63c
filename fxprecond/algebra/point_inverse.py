"""P_i at one point, by one method, with all that the solvers themselves know nothing of.

That is the null space, the real form of a complex matrix, whole nodes, and the range of floats.
"""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra import block_solvers, blocks, work
from fxprecond.algebra.failures import SingularError, UnbalancedError
from fxprecond.algebra.multigrid import Multigrid
from fxprecond.algebra.node_blocks import NodeBlocks
from fxprecond.algebra.nullspace import NullSpace, Pinning
from fxprecond.algebra.petsc_settings import Options
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.algebra.solver import Solver
from fxprecond.algebra.strategy import Method, mumps_options
from fxprecond.base.arrays import Array

RTOL = 1e-10
#: The iterations that multigrid may take for a digit, with a factor to fall back on and without.
_PATIENCE = (10, 60)


@dataclass(frozen=True, eq=False)
class GroupOperator:
    """The operator's structure, in a group's own distribution, and how to factorize it."""

    comm: MPI.Intracomm
    pattern: scipy.sparse.csr_array
    nullspace: NullSpace | None
    near_nullspace: Array | None
    nodes: Array
    block_size: int
    symmetric: bool
    cholesky: bool
    ordering: int
    options: Options


class PointInverse:
    """Collective on the group.

    Args:
        operator: The structure of the matrices.
        method: The kind of P_i.
        doubled: Whether the matrices are complex although PETSc is real.
        last: Whether there is no other method to fall back on.
    """

    def __init__(self, operator: GroupOperator, method: Method, doubled: bool, last: bool) -> None:
        self._operator, self._comm = operator, operator.comm
        self.method, self.doubled = method, doubled
        self._pinning: Pinning | None = None
        self._scale, self._borrow = 1.0, False
        aggregates = operator.options.get("pc_type") in ("gamg", "ml", "hypre")
        self._nodes = self._whole_nodes() if aggregates or method is Method.MULTIGRID else None
        self.solver: Solver | Multigrid
        if method is Method.MULTIGRID:
            assert self._nodes is not None
            self.solver = Multigrid(self._comm, self._nodes, _PATIENCE[last])
        else:
            mumps = mumps_options(method, operator.ordering, operator.cholesky and not doubled)
            self.solver = Solver(self._comm, mumps, operator.options, self._nodes)

    def _whole_nodes(self) -> NodeBlocks:
        operator = self._operator
        nodes, modes, size = operator.nodes, operator.near_nullspace, operator.block_size
        if self.doubled:
            nodes, size = np.repeat(nodes, 2, axis=0) * [1, 2], 2 * size
            nodes[1::2, 1] += 1
            modes = None if modes is None else np.kron(modes.real, np.eye(2))
        return NodeBlocks(self._comm, nodes, size, modes)

    @property
    def cost(self) -> work.Cost:
        return self.solver.cost

    @property
    def borrowed(self) -> bool:
        return isinstance(self.solver, Multigrid) and self.solver.borrowed

    def factorize(self, entries: Array, *, borrow: bool) -> None:
        """Set up for the matrix with these entries in the operator's pattern.

        If ``borrow``, P may depend on the matrices before it.
        """
        self._borrow = borrow
        pattern, space = self._operator.pattern, self._operator.nullspace
        rows = scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        if space is None:
            return self._factorize(rows)
        self._pinning = pinning = Pinning(self._comm, space, rows)
        find_left = partial(pinning.find_left, partial(self._solve, adjoint=True))
        try:
            self._factorize(pinning.pinned())
            settled = pinning.two_sided or find_left()
        except SingularError:
            if pinning.two_sided:
                raise
            # The left null space may vanish at the pins. Weak springs everywhere show where not.
            self.solver.reset()
            self._factorize(pinning.pinned(shift=1e-10))
            find_left()
            settled = False
        if not settled:
            self._factorize(pinning.pinned())
            find_left()
        return pinning.forget_matrix()

    def _factorize(self, rows: scipy.sparse.csr_array) -> None:
        if self.method in (Method.SINGLE, Method.MULTIGRID):
            typical = self._typical_entry(rows)
            self._scale = typical if self.method is Method.SINGLE else float(np.sign(typical))
        if self._scale != 1:
            rows = scipy.sparse.csr_array(
                (rows.data / self._scale, rows.indices, rows.indptr), rows.shape
            )
        if self.doubled:
            rows = _real_form(rows)
        if self._nodes:
            rows = self._nodes.pad_matrix(rows)
        if isinstance(self.solver, Multigrid):
            real = not (self.doubled or (blocks.IS_COMPLEX and rows.data.imag.any()))
            hermitian = self._comm.allreduce(self._operator.symmetric and real, op=MPI.LAND)
            self.solver.factorize(rows, hermitian=hermitian, borrow=self._borrow)
        else:
            self.solver.factorize(rows)

    def _typical_entry(self, rows: scipy.sparse.csr_array) -> float:
        """A signed power of 2 that makes the diagonal positive, and suits single precision."""
        diagonal = rows.diagonal(self._comm.exscan(rows.shape[0]) or 0)
        diagonal = diagonal[diagonal != 0]
        sums = [np.log2(abs(diagonal)).sum(), np.sign(diagonal.real).sum(), len(diagonal)]
        exponents, signs, count = self._comm.bcast(blocks.total(self._comm, np.array(sums, float)))
        return float(np.copysign(2.0 ** np.round(exponents / max(count, 1)), signs))

    def _lift(self, block: Array) -> Array:
        """A block as the solver takes it."""
        if self.doubled:
            block = np.ascontiguousarray(block.T, complex).view(float).T
        elif blocks.is_foreign(block):
            block = np.hstack([block.real, block.imag])
        block = np.asfortranarray(block, blocks.SCALAR)
        return self._nodes.pad(block) if self._nodes else block

    def _lower(self, image: Array, block: Array) -> Array:
        """The solver's ``image`` of a lifted ``block``, as the pool takes it."""
        image = self._nodes.trim(image) if self._nodes else image
        if self.doubled:
            image = np.ascontiguousarray(image.T).view(complex).T
        elif blocks.is_foreign(block):
            image = image[:, : block.shape[1]] + 1j * image[:, block.shape[1] :]
        return image if self._scale == 1 else image / self._scale

    def _act(self, lifted: Array, *, adjoint: bool = False) -> Array:
        if self.method is not Method.SINGLE:
            return self.solver.apply(lifted, adjoint=adjoint)
        sizes = blocks.column_norms(self._comm, lifted)
        sizes[sizes == 0] = 1
        return self.solver.apply(lifted / sizes, adjoint=adjoint) * sizes

    def _solve(
        self,
        block: Array,
        guess: Array | None = None,
        rtol: float = RTOL,
        *,
        adjoint: bool = False,
        checked: bool = False,
    ) -> Array:
        if guess is not None:
            block = block.astype(np.result_type(block, guess), copy=False)
        loads, solver = self._lift(block), self.solver
        if isinstance(solver, Solver) and self.method is not Method.SINGLE and not adjoint:
            return self._lower((solver.solve_checked if checked else solver.solve)(loads), block)
        start = np.zeros_like(loads)
        if guess is not None:
            start = self._lift(self._scale * guess.astype(block.dtype))
        matrix = partial(blocks.multiply, solver.matrix, adjoint=adjoint)
        inverse = partial(self._act, adjoint=adjoint)
        system = block_solvers.System(self._comm, matrix, inverse, loads, start)
        if isinstance(solver, Multigrid):
            image = solver.solve(loads, start, rtol, adjoint=adjoint)
        elif self.method is Method.SINGLE:
            image = block_solvers.refine(system, rtol)
        elif self.method is Method.DOUBLE:
            image = solver.apply(loads, adjoint=True)
        else:
            image = block_solvers.minimal_residuals(system, rtol, limit=2000)[0]
        return self._lower(image, block)

    def _pseudo(self, inverse: partial[Array], block: Array, adjoint: bool = False) -> Array:
        return self._pinning.around(inverse, block, adjoint) if self._pinning else inverse(block)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        return self._lower(self._act(self._lift(block), adjoint=adjoint), block)

    def apply(self, block: Array, *, adjoint: bool = False) -> Array:
        """``P block``, or ``Pᴴ block``."""
        return self._pseudo(partial(self._apply, adjoint=adjoint), block, adjoint)

    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        """``A⁻¹ block``, or ``A⁻ᴴ block``, by iteration if P is inexact."""
        return self._pseudo(partial(self._solve, adjoint=adjoint), block, adjoint)

    def solve_checked(
        self, load: Array | None, guess: Array | None, rtol: float, kept: bool
    ) -> Array:
        """The solution for a column, if there is a unique one. Without a ``load``, check only that.

        If ``kept``, also make sure that P is a good inverse.
        """
        if kept and isinstance(self.solver, Multigrid):
            self.solver.calibrate()
        if self.method is Method.SINGLE:
            # Refinement converges on a singular matrix too, if the load happens to be balanced.
            self._solve(self._random(), rtol=1e-3)
        if load is None:
            if self.method in (Method.DOUBLE, Method.GIVEN):
                self._solve(self._random(), checked=True)
            return blocks.zeros(self._operator.pattern.shape[0], 1)
        if self._pinning:
            if share := self._pinning.imbalance(load):
                raise UnbalancedError(f"{100 * share:.2g}% of the load is out of balance")
            guess = None if guess is None else self._pinning.aligned(guess)
        return self._pseudo(partial(self._solve, guess=guess, rtol=rtol, checked=True), load)

    def _random(self) -> Array:
        owned = self._operator.pattern.shape[0]
        rows = np.arange(owned) + (self._comm.exscan(owned) or 0)
        return random_uniform(rows, 1, 0, Stream.START)

    def destroy(self) -> None:
        self.solver.destroy()


def _real_form(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Each entry a + ib as the block [[a, −b], [b, a]]. Its transpose is then the adjoint's."""
    real, imaginary = rows.data.real, rows.data.imag
    entries = np.stack([real, -imaginary, imaginary, real], axis=1).reshape(-1, 2, 2)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    return scipy.sparse.bsr_array((entries, rows.indices, rows.indptr), shape).tocsr()
