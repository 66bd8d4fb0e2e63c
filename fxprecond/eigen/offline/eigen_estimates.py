"""A reduced pencil's errors, as the greedy reads them."""

from mpi4py import MPI

import numpy as np

from fxprecond.algebra.collective import share_out
from fxprecond.base.arrays import Array
from fxprecond.eigen.model.mode_outputs import names_by_mode
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.greedy.estimates import Estimates
from fxprecond.greedy.goal import Goal

#: The part of an error that is only sketched may be this share of what is allowed.
_SKETCHED = 0.5
#: Estimates run this low. Without it, `ribbed` fails a check, and its queries cost half more.
_EFFECTIVITY = 0.85


def estimates_of(
    comm: MPI.Intracomm, pencil: ReducedPencil, goal: Goal, values: Array, slack: Array
) -> Estimates:
    """An error is the worst relative one among a point's eigenvalues. Collective."""
    names = names_by_mode(pencil.outputs, pencil.window.count)
    limits = np.array([goal.output_tol.get(name, np.inf) for name in names])
    limits = limits.reshape(-1, pencil.window.count)

    def table(rows: Array) -> Array:
        ritz, slack = pencil.solve(rows[:, :-1]), rows[:, -1:]
        scales = pencil.window.scales(ritz.values)
        allowed = _EFFECTIVITY * slack * np.minimum(max(goal.tol, 1e-17) * scales, limits[0])
        # A mode's error goes as the root of its eigenvalue's.
        outputs, left = (
            (errors / limits[1:]).max(axis=1, initial=0) ** 2 / slack**2
            for errors in (ritz.output_errors, ritz.output_rest)
        )
        need = np.maximum(ritz.rest / allowed, left)
        excess = np.maximum(np.maximum(ritz.errors / allowed, outputs), need / _SKETCHED)
        is_noise = ritz.errors < 3 * ritz.noise
        need, relative = np.where(is_noise, 0, need), ritz.errors / scales
        worst = np.take_along_axis(ritz.sketches, need.argmax(axis=1)[:, None, None], 2)[..., 0]
        lengths = np.linalg.norm(worst, axis=1, keepdims=True) + 1e-300
        columns = [
            relative.max(axis=1),
            np.where(excess > 0, relative / excess, np.inf).min(axis=1),
            excess.max(axis=1),
            need.max(axis=1),
            (is_noise | (excess <= 1)).all(axis=1) & (is_noise & (excess > 1)).any(axis=1)
            | is_noise.all(axis=1),
            (ritz.rest / scales).max(axis=1),
        ]
        return np.column_stack([*columns, worst / lengths * columns[3][:, None]])

    with np.errstate(all="ignore"):
        found = share_out(comm, table, np.column_stack([values, slack]))
    relative, allowed, excess, need, limited, rest = found[:, :6].real.T
    failed = ~np.isfinite(relative)
    known = np.where(failed, np.inf, relative - rest)
    return Estimates(
        relative=np.where(failed, np.inf, relative),
        scales=np.ones(len(values)),
        allowed=np.where(np.isfinite(allowed), allowed, 0),
        excess=np.where(failed, np.inf, excess),
        need=np.where(failed, np.inf, need),
        limited=(limited > 0) & ~failed,
        effectivity=np.ones(len(values)),
        known=known,
        best=known,
        sketches=found[:, 6:],
    )
