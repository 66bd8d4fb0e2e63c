"""What a reduced loop under construction says of itself, in the greedy's terms."""

from dataclasses import fields, replace

from mpi4py import MPI

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Estimates
from fxprecond.greedy.goal import Goal
from fxprecond.model.stacks import relative, squares
from fxprecond.stepping.model.broyden import ROUND_OFF
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule

#: A full run is dear, so none is made where the answer's error is under this share of its due.
_WORTH_A_RUN = 0.8


def estimate_table(
    comm: MPI.Intracomm,
    system: LoopSystem,
    schedule: Schedule,
    goal: Goal,
    slack: Array,
    unit: Array,
) -> Array:
    """The peaks of these runs, whose points are ``unit`` in the unit cube. Collective."""

    def table(some: Array) -> Array:
        chunks = (some[chunk] for chunk in system.chunks(len(some)))
        return np.vstack([_table(system, schedule[x], goal, slack[x], unit[x]) for x in chunks])

    with np.errstate(all="ignore"):
        return share_out(comm, table, np.arange(len(schedule)))


def as_estimates(rows: list[Array], vectors: int, coordinates: int) -> Estimates:
    """From rows of such tables."""
    first = len(fields(Estimates)) - 1
    whole = np.reshape(rows, (len(rows), first + vectors + 2 * coordinates))
    found = Estimates(*whole[:, :first].T, whole[:, first:])  # type: ignore[call-arg]
    return replace(found, limited=found.limited > 0)


def _table(system: LoopSystem, schedule: Schedule, goal: Goal, slack: Array, unit: Array) -> Array:
    """The fields of ``Estimates``, side by side."""
    if not len(schedule):
        return np.empty((0, len(fields(Estimates)) - 1 + system.vectors + 2 * unit.shape[1]))
    wanted = bool(goal.output_tol)
    answer = system.answer.trace(schedule, outputs=wanted)
    finer = system.trace(schedule, outputs=wanted, slopes=True)
    errors = system.errors(answer, finer)
    error, scales = errors.field.max(axis=1), np.fmin(answer.scales, 2 * finer.scales)
    # With no tolerance to reach, any tiny one puts the points in the same order.
    allowed = scales * (goal.tol or 1e-30) if goal.tol < np.inf else np.inf * slack
    if wanted:
        limits = np.array([goal.output_tol.get(name, np.inf) for name in system.output_names])
        bands = (errors.changes + system.spread * errors.unknown) / limits
        allowed = np.fmin(allowed, error / bands.max(axis=(1, 2)))
    allowed, failed = allowed * slack, np.isinf(error)
    norms = np.sqrt(abs(np.vecdot(answer.z @ system.answer.gram, answer.z))).max(axis=1)
    limited = error <= 100 * ROUND_OFF * norms
    excess = np.where(failed, np.inf, relative(error, allowed))
    need = relative(errors.remainder.max(axis=1) + 0.2 * error, allowed)
    need = np.where(failed, np.inf, np.where(limited | (excess < _WORTH_A_RUN), 0, need))
    worst = np.arange(len(error)), errors.field.argmax(axis=1)
    gap = finer.z[worst][:, : system.vectors].copy()
    gap[:, : system.size] -= answer.z[worst][:, : system.size]
    ways = [gap, np.hstack([np.cos(np.pi * unit), np.sin(np.pi * unit)])]
    ways = [np.nan_to_num(x / np.sqrt(2 * squares(x))[:, None]) for x in ways]
    tails = np.sqrt(squares(finer.z[..., system.size : system.vectors])).max(axis=1)
    return np.column_stack(
        [
            np.where(failed, np.inf, relative(error, scales)),
            scales,
            np.nan_to_num(allowed, posinf=0),
            excess,
            need,
            limited,
            np.ones(len(error)),
            np.where(failed, np.inf, relative(errors.gap.max(axis=1), scales)),
            np.where(failed, 0, relative(tails, scales)),
            np.nan_to_num(np.hstack(ways) * need[:, None], posinf=0, neginf=0),
        ]
    )
