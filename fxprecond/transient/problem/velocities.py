"""Vibration that is given in first order: which unknowns are the velocities of which."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.transient.problem.sparse_rows import Rows, applied, first_row, transposed


class Pairs(NamedTuple):
    roles: Array  # of the owned unknowns: 1 for a position, −1 for a velocity, or else 0
    swap: Rows  # turns each position into its velocity and back, and drops the other unknowns


def velocity_pairs(comm: MPI.Intracomm, operator: Rows, mass: Rows) -> Pairs | None:
    """From the rows that say ``N x' = c N v``, in any order and for any N. Collective.

    If N is diagonal, each row may have its own c, as with momenta. There are no pairs, unless half
    of the unknowns are paired.
    """
    (owned, size), first = mass.shape, first_row(comm, mass)
    numbers = np.arange(first, first + owned)
    (position, weight), (velocity, pull) = _largest(mass), _largest(operator)
    found = (weight != 0) & (pull != 0) & (abs(mass.multiply(operator)).sum(axis=1) == 0)
    found &= (position == numbers) | (velocity == numbers)
    exact = np.divide(pull, weight, out=np.zeros(owned), where=found)
    is_single = (position == numbers) & ((mass != 0).sum(1) + (operator != 0).sum(1) == 2)
    gains = np.where(is_single & (exact < 0), -exact, 1)
    ratios = (exact / gains).astype(np.float32)
    values, counts = np.unique(np.concatenate(comm.allgather(ratios[found])), return_counts=True)
    if 4 * counts.max(initial=0) < size:
        return None
    # With no damping, the rows v' = −ω² x look the same, but for their sign.
    found &= ratios == values[counts.argmax()]
    places = np.flatnonzero(found), (position + velocity - numbers)[found]
    half, back = (
        scipy.sparse.csr_array((gains[found] ** power, places), mass.shape) for power in (1, -1)
    )
    other = transposed(comm, back)
    roles = found * np.where(position == numbers, 1.0, -1.0)
    pairs = Pairs(roles - applied(comm, other.sign(), roles), scipy.sparse.csr_array(half + other))

    probe = random_uniform(numbers, 1, 0, Stream.START)[:, 0]
    moved = applied(comm, pairs.swap, probe * (pairs.roles > 0)) + probe * (pairs.roles >= 0)
    gaps = abs(ratios * applied(comm, mass, probe) - applied(comm, operator, moved))
    is_wrong = found & (gaps > 1e-5 * abs(pull) / gains)
    is_wrong |= pairs.swap.sign().sum(axis=1) != abs(pairs.roles)
    return None if comm.allreduce(int(is_wrong.any())) else pairs


def _largest(rows: Rows) -> tuple[Array, Array]:
    """The column and the value of each row's largest entry."""
    if not rows.shape[0]:
        return np.zeros(0, int), np.zeros(0)
    columns = np.ravel(abs(rows).argmax(axis=1))
    return columns, np.ravel(rows[np.arange(len(columns)), columns])
