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
from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.algebra.pool import Factor, FactorPool
from fxprecond.base.arrays import Array
from fxprecond.transient.model.motion import Motion
from fxprecond.transient.model.trajectory import Trajectory
from fxprecond.transient.problem.structure import FEW_UNKNOWNS, Structure

#: The most states of the projected system. Its exponential takes a few seconds then.
_MOST_STATES = 1600
#: The ratio between neighbouring poles, and the most poles.
_POLE_RATIO, _MOST_POLES = 12.0, 6
#: The space grows by this factor between two solutions that are compared.
_GROWTH = 1.4
#: A vector that is this close to the span, relative to its length, brings only round-off.
_DEPENDENT = 1e-13
#: A field with a smaller share of the solution is zero, and need not converge.
_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class PointEquations:
    """``Σ_d M_d x^(d) = Σ_d f_d w^(d)`` at one point."""

    matrices: list[PETSc.Mat]
    loads: Array  # (orders, owned rows, channels)
    units: Array  # (owned rows, 1): in these, all unknowns weigh alike in the equations
    structure: Structure
    algebraic: bool


def poles_for(times: Array, most: int) -> Array:
    """Real values of s, from the slowest rate of the run to the quickest."""
    steps = np.diff(times)
    low, high = 3 / (times[-1] - times[0]), 6 / steps[steps > 0].min()
    count = min(math.ceil(math.log(high / low, _POLE_RATIO)) + 1, _MOST_POLES, most)
    return np.geomspace(low, high, count) if count > 1 else np.sqrt([low * high])


class _KrylovSpan:
    """An orthonormal block that grows. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, rows: int) -> None:
        self._comm = comm
        self._columns = Columns(np.zeros((rows, 0)))

    @property
    def block(self) -> Array:
        return self._columns.block.real

    def extend(self, given: Array, lengths: Array | None = None) -> Array:
        """Take in what is new in these vectors, or parts of some of these ``lengths``."""
        new, _ = orthonormal_extension(self._comm, self.block, given, None, _DEPENDENT, lengths)
        self._columns.append(new)
        return new


def _arnoldi(
    equations: PointEquations, pool: FactorPool, poles: Array
) -> Iterator[tuple[Array, Factor]]:
    """New positions, in the ``units``, from Arnoldi's method in first order, pole after pole."""
    comm, matrices, order = pool.comm, equations.matrices, len(equations.matrices) - 1
    rows, unit, rate = equations.loads.shape[1], equations.units, math.sqrt(poles[0] * poles[-1])
    states = _KrylovSpan(comm, order * rows)
    load, last = np.hstack(list(equations.loads)), None
    load = load[:, blocks.column_norms(comm, load) > 0]
    for pole, factor in itertools.cycle(zip(poles, pool.factors, strict=True)):
        if last is not None:
            x = unit * last[:rows]
            load = blocks.multiply(matrices[1], x).real
            if order == 2:
                load += blocks.multiply(matrices[2], rate * unit * last[rows:] + pole * x).real
        new = _solved(pool, factor, load) / unit
        if order == 2:
            velocity = pole * new - (0 if last is None else last[:rows])
            new = np.vstack([new, velocity / rate])
        if not (last := states.extend(new)).shape[1]:
            return
        yield last[:rows], factor


def _solved(pool: FactorPool, factor: Factor, loads: Array) -> Array:
    [(_, solved)] = pool.apply([factor], [loads], converged=True)
    return solved.real


def _bases(
    equations: PointEquations, pool: FactorPool, poles: Array
) -> Iterator[tuple[Array, bool]]:
    """Ever larger bases, each with whether it holds the whole solution, and so is the last."""
    comm, structure, unit = pool.comm, equations.structure, equations.units
    size, order = equations.matrices[0].size[0], len(equations.matrices) - 1
    may_be_whole = order * size <= _MOST_STATES and pool.matrix.nullspace is None
    if may_be_whole and size <= FEW_UNKNOWNS:
        yield unit * structure.whole_space(), True
    spans = [_KrylovSpan(comm, len(unit)) for _ in structure.multipliers]
    positions, wanted = _KrylovSpan(comm, len(unit)), 8.0
    for turn, (new, factor) in enumerate(_arnoldi(equations, pool, poles), 1):
        lengths = blocks.column_norms(comm, new)
        for field, parts in enumerate(structure.parts(unit * new)):
            for part in parts:
                own = spans[field].extend(part / unit, lengths) if structure.is_split else new
                own = structure.completed(field, unit * own, lambda b: _solved(pool, factor, b))  # noqa: B023
                positions.extend(own / unit)
        count = positions.block.shape[1]
        if may_be_whole and _GROWTH * count > size:
            yield unit * structure.whole_space(), True
        # With many inputs, a turn of all the poles would pass the limit.
        if count >= wanted and (turn % len(poles) == 0 or new.shape[1] > FEW_UNKNOWNS):
            yield unit * positions.block, False
            wanted = _GROWTH * count
    yield unit * positions.block, True


def krylov_run(
    equations: PointEquations,
    pool: FactorPool,
    poles: Array,
    times: Array,
    signals: Array,
    tol: float,
) -> tuple[Array, Trajectory | None, float]:
    """A basis, the run from rest in it, and the relative change that its last growth made.

    The pool holds a factor for each pole. Collective.
    """
    comm, order = pool.comm, len(equations.matrices) - 1
    coarse: Trajectory | None = None
    for basis, is_whole in _bases(equations, pool, poles):
        images = (blocks.multiply(matrix, basis).real for matrix in equations.matrices)
        matrices = np.array([blocks.inner(comm, basis, image) for image in images])
        loads = np.array([blocks.inner(comm, basis, load) for load in equations.loads])
        grams = [] if is_whole or coarse is None else _grams(equations.structure, basis)
        try:
            with np.errstate(all="ignore"):
                motion = Motion.of(matrices, loads, times, algebraic=equations.algebraic)
                run = Trajectory(motion, times, signals, steady=False)
                change = _change(run, run if is_whole else coarse, grams)
        except np.linalg.LinAlgError:
            run, change = None, math.inf
        change, is_solved = comm.bcast((change, run is not None))
        if change <= tol or is_whole or order * basis.shape[1] > _MOST_STATES:
            break
        coarse = run if is_solved else None
    return basis, run, change


def _grams(structure: Structure, basis: Array) -> list[Array]:
    """For each field, the inner products of the basis's parts in it."""
    problem = structure.problem
    parts = [part for some in structure.parts(basis) for part in some]
    return [blocks.inner(problem.comm, v, blocks.multiply(problem.product, v).real) for v in parts]


def _change(run: Trajectory, coarse: Trajectory | None, grams: list[Array]) -> float:
    """The greatest in any field, relative to that field's peak."""
    if coarse is None:
        return math.inf
    squares = np.zeros((len(grams), 2))
    for fine, rough in zip(run.stretches(), coarse.stretches(), strict=True):
        positions = run.positions(fine)
        step = positions.copy()
        step[:, : coarse.motion.size] -= coarse.positions(rough)
        if not np.isfinite(step).all():
            return math.inf
        found = [[np.vecdot(x @ gram, x).max() for x in (step, positions)] for gram in grams]
        squares = np.maximum(squares, np.reshape(found, (-1, 2)))
    moved, peaks = np.sqrt(squares.T)
    if not moved.any():
        return 0.0
    return float(np.nan_to_num(moved / np.maximum(peaks, _NOISE * peaks.max()), nan=np.inf).max())
