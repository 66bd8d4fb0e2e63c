"""The full solution in time at one point, by a rational Krylov method.

The equations are projected on a space that grows until the solution no longer changes, and are
integrated exactly there. A few factorizations and some hundred solves then do the work of many
thousand time steps, however uneven the times, and the run is kept in a few hundred vectors.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.columns import Columns
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.transient.model.motion import Motion
from fxprecond.transient.model.trajectory import Trajectory

#: The most states of the projected system. Its exponential takes about a second then.
_MOST_STATES = 1600
#: The ratio between neighbouring poles, and the most poles.
_POLE_RATIO, _MOST_POLES = 12.0, 6
#: The space grows by this factor between two solutions that are compared.
_GROWTH = 1.4
#: A vector that is this close to the span, relative to its length, brings only round-off.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class Equations:
    """``Σ_d M_d x^(d) = Σ_d f_d w^(d)`` at one point, with the norm's matrix."""

    matrices: list[PETSc.Mat]
    loads: Array  # (orders, owned rows, channels)
    product: PETSc.Mat


def poles_for(times: Array, most: int) -> Array:
    """Real values of s, from the slowest rate of the run to the quickest."""
    low, high = 3 / (times[-1] - times[0]), 6 / np.diff(times).min()
    count = min(math.ceil(math.log(high / low, _POLE_RATIO)) + 1, _MOST_POLES, most)
    return np.geomspace(low, high, count) if count > 1 else np.sqrt([low * high])


class _Span:
    """An orthonormal block that grows. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, rows: int, most: int) -> None:
        self._comm, self._most = comm, most
        self._columns = Columns(np.zeros((rows, 0)))

    @property
    def block(self) -> Array:
        return self._columns.block.real

    def extend(self, given: Array) -> Array:
        """Take in what is new in these vectors, and return it."""
        before = self.block.shape[1]
        for vector in given.T:
            vector = vector[:, None]
            first = length = blocks.column_norms(self._comm, vector)[0]
            previous = np.inf
            while _DEPENDENT * first < length < 0.7 * previous:
                vector = vector - self.block @ blocks.inner(self._comm, self.block, vector)
                length, previous = blocks.column_norms(self._comm, vector)[0], length
            if length > _DEPENDENT * first and self.block.shape[1] < self._most:
                self._columns.append(vector / length)
        return self.block[:, before:]


def _bases(equations: Equations, pool: FactorPool, poles: Array) -> Iterator[tuple[Array, bool]]:
    """Nested bases, from Arnoldi's method on the equations of first order, pole after pole.

    Each comes with whether it holds the whole solution, and so is the last.
    """
    comm, matrices, order = pool.comm, equations.matrices, len(equations.matrices) - 1
    rows, size = equations.loads.shape[1], equations.product.size[0]
    # In these units, all unknowns are alike in size.
    diagonal = equations.product.getDiagonal()
    unit = diagonal.array_r.real[:, None] ** -0.5
    diagonal.destroy()
    rate = math.sqrt(poles[0] * poles[-1])
    positions = _Span(comm, rows, size)
    states = _Span(comm, 2 * rows, 2 * size) if order == 2 else positions
    load, last, wanted = np.hstack(list(equations.loads)), None, 8.0
    load = load[:, blocks.column_norms(comm, load) > 0]
    for turn, (pole, factor) in enumerate(itertools.cycle(zip(poles, pool.factors, strict=True))):
        if last is not None:
            x = unit * last[:rows]
            load = blocks.multiply(matrices[1], x).real
            if order == 2:
                load = (
                    load + blocks.multiply(matrices[2], rate * unit * last[rows:] + pole * x).real
                )
        [(_, solved)] = pool.apply([factor], [load], converged=True)
        new = solved.real / unit
        if order == 2:
            velocity = pole * new - (0 if last is None else last[:rows])
            new = np.vstack([new, velocity / rate])
        last = states.extend(new)
        if order == 2:
            positions.extend(last[:rows])
        count = positions.block.shape[1]
        is_whole = not last.shape[1] or count == size
        if is_whole or (count >= wanted and (turn + 1) % len(poles) == 0):
            yield unit * positions.block, is_whole
            wanted = _GROWTH * count


def krylov_run(
    equations: Equations, pool: FactorPool, poles: Array, times: Array, signals: Array, tol: float
) -> tuple[Array, Trajectory, float]:
    """A basis, the run from rest in it, and the relative change that its last growth made.

    The pool holds a factor for each pole. Collective.
    """
    comm, order = pool.comm, len(equations.matrices) - 1
    coarse = None
    for basis, is_whole in _bases(equations, pool, poles):
        *matrices, gram = (
            blocks.inner(comm, basis, blocks.multiply(matrix, basis).real)
            for matrix in (*equations.matrices, equations.product)
        )
        loads = np.array([blocks.inner(comm, basis, load) for load in equations.loads])
        run = Trajectory(Motion.of(np.array(matrices), loads), times, signals, steady=False)
        change = 0.0 if is_whole else math.inf
        if coarse is not None and not is_whole:
            step = run.positions - np.pad(coarse, ((0, 0), (0, len(gram) - coarse.shape[1])))
            with np.errstate(all="ignore"):
                moved, peak = (np.vecdot(x @ gram, x).max() for x in (step, run.positions))
                change = float(np.sqrt(moved / peak)) if moved else 0.0
        change = comm.bcast(change if np.isfinite(run.positions).all() else math.inf)
        if change <= tol or is_whole or order * len(gram) > _MOST_STATES:
            break
        coarse = run.positions
    return basis, run, change
