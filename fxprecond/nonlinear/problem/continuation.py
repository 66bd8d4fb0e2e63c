"""Continuation: from a known state to a solution, by Euler's predictor and Newton's corrector."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.problem.full_newton import RTOL, FullNewton, Instance

#: The shortest step, as a share of the path, and the most steps.
_SHORTEST, _MOST_STEPS = 2e-4, 120
#: A corrector has this many undamped iterations, to this relative error.
_CORRECTIONS, _ON_THE_WAY = 12, 1e-4
#: It may move by this share of the predictor's step, and this of the state. One that moves
#: further may have left the branch.
_BEND, _SLACK = 0.5, 0.02
_DIFFERENCE = 1e-7


class Reached(NamedTuple):
    """The end of a continuation. ``solution`` is None if it stopped on the way."""

    solution: Array | None
    share: float  # of the path
    value: Array


def follow(
    newton: FullNewton,
    start: Instance,
    free: Array,
    end: Instance,
    *,
    rtol: float = RTOL,
    atol: float = 0.0,
) -> Reached:
    """From a state that need not solve ``start`` to a solution of ``end``. Collective.

    The variables move in a straight line on their scales. The state's residual fades, and so does
    its breach of the boundary values: from a state at rest, that is stepping the load.
    """
    parameters, metric = newton.residual.parameters, newton.metric
    is_log = np.array([each.scale == "log" for each in parameters]) & (start.value * end.value > 0)
    ratios = np.divide(end.value, start.value, out=np.ones(len(is_log)), where=is_log)
    breach = start.lifted - newton.instance(start.value).lifted
    load = newton.defect(start, free)
    if load is None:
        return Reached(None, 0.0, start.value)

    def at(share: float) -> Instance:
        line = start.value + share * (end.value - start.value)
        value = np.where(is_log, start.value * ratios**share, line)
        lifted = newton.instance(value).lifted + (1 - share) * breach
        return Instance(value, lifted, end.others, (1 - share) * load)

    share, length, tangent = 0.0, 1.0, None
    for _ in range(_MOST_STEPS):
        if (
            tangent is None
            and (tangent := _tangent(newton, at(share), at(share + _DIFFERENCE), free)) is None
        ):
            break
        is_last = share + length >= 1
        length = min(length, 1 - share)
        instance, guess = end if is_last else at(share + length), free + length * tangent
        goal = {"rtol": rtol, "atol": atol} if is_last else {"rtol": _ON_THE_WAY}
        found = newton.solve(instance, guess, **goal, iterations=_CORRECTIONS, halvings=0)
        bend = np.inf
        if found is not None:
            [_], [scale] = metric.sizes(newton.whole(at(share), free))
            allowed = _BEND * length * metric.norm(tangent) + _SLACK * scale
            bend = metric.norm(found - guess) / max(allowed, np.finfo(float).tiny)
        # A path may leave a state at rest with no slope.
        if found is not None and (bend <= 1 or (not share and length < _SLACK)):
            if is_last:
                return Reached(found, 1.0, end.value)
            free, share, tangent = found, share + length, None
            length *= 2 if bend < 0.5 else 1
        elif (length := length / 3) < _SHORTEST:
            break
    return Reached(None, share, at(share).value)


def predicted(newton: FullNewton, start: Instance, free: Array, end: Instance) -> Array | None:
    """Newton's first step as DOLFINx takes it, linear in the change of the boundary values.

    Set at once, they would make a steep layer, whose Joule heat, say, leads to another root.
    """
    lifted = start.lifted + _DIFFERENCE * (end.lifted - start.lifted)
    if (load := newton.defect(start, free)) is None:
        return None
    ahead = replace(start, lifted=lifted, load=-_DIFFERENCE * load)
    return None if (step := _tangent(newton, start, ahead, free)) is None else free + step


def _tangent(newton: FullNewton, here: Instance, ahead: Instance, free: Array) -> Array | None:
    before, after = newton.defect(here, free), newton.defect(ahead, free)
    if before is None or after is None:
        return None
    try:
        newton.linearize(here, free)
        return newton.jacobians.solve((before - after) / _DIFFERENCE, 1e-3)
    except SingularError:
        return None
