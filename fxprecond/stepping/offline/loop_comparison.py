"""Reduced runs beside the script's own loop."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.greedy.validation import ValidationInTime
from fxprecond.model.stacks import relative
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import Schedule
from fxprecond.stepping.problem.full_loop import FullStep
from fxprecond.stepping.problem.loop_problem import LoopProblem
from fxprecond.stepping.problem.loop_run import OutputTable

#: An output's band need not hold errors under this share of the run's greatest.
_MATTERS = 0.2


class Compared(NamedTuple):
    validation: ValidationInTime
    ratios: Array  # (instants, outputs): the error beyond the known change ÷ ``LoopErrors.unknown``
    best: Array  # (runs,): the greatest error that no run on the answer's vectors could avoid


def compared(
    problem: LoopProblem,
    system: LoopSystem,
    basis: Array,
    schedule: Schedule,
    truth: Callable[[int], Iterable[FullStep]],
    tol: float,
    accuracy: float,
) -> Compared:
    """``truth`` gives the steps of one run, to this ``accuracy``. Collective."""
    metric, basis, kept = problem.metric, basis[:, : system.size], schedule.kept.tolist()
    places, rows = {step: at for at, step in enumerate(kept)}, []
    for index in range(len(schedule)):
        own, outputs = schedule[index : index + 1], OutputTable(problem)
        traces = system.answer.trace(own), system.trace(own, slopes=True)
        answer, estimates = problem.comm.bcast((traces[0], system.errors(*traces)))
        errors, best = np.empty(len(kept)), 0.0
        for now in truth(index):
            if (at := places.get(now.step)) is not None:
                reduced = basis @ np.nan_to_num(answer.z[0, at, : system.size])
                gap = now.states[:, :1] - problem.whole(own, now.step, reduced)[:, None]
                image = metric.times(gap)
                errors[at] = abs(blocks.column_inner(metric.comm, gap, image)[0]) ** 0.5
                inside = blocks.inner(
                    metric.comm, basis, problem.residual.constraints.restrict(image)
                )
                best = max(best, errors[at] ** 2 - (inside**2).sum())
                if system.output_names:
                    outputs.add(now.variables, now.states)
        errors[np.isnan(answer.z[0, :, 0])] = np.inf
        true = outputs.table() if system.output_names else answer.outputs[0]
        bands = estimates.changes + system.spread * estimates.unknown
        missed = abs(true - answer.outputs[0])
        with np.errstate(all="ignore"):
            ratios = (missed - estimates.changes[0]) / estimates.unknown[0]
            ratios[missed < _MATTERS * missed.max(axis=0)] = 0
        found = errors, estimates.field[0], abs(true), missed, bands[0]
        rows.append((*found, ratios, now.scale, answer.scales[0], best**0.5))
    *tables, ratios, scales, own_scales, bests = map(np.array, zip(*rows, strict=True))
    errors, estimated, *sizes = map(schedule.at_times, tables)
    peaks = (dict(zip(system.output_names, x.max(axis=1).T, strict=True)) for x in sizes)
    validation = ValidationInTime(
        points=problem.parameters.to_points(schedule.values),
        tol=tol,
        error=errors.max(axis=1),
        relative_error=relative(errors.max(axis=1), scales),
        estimate=estimated.max(axis=1),
        relative_estimate=relative(estimated.max(axis=1), own_scales),
        **dict(zip(("outputs", "output_errors", "output_estimates"), peaks, strict=True)),
        times=schedule.times,
        inputs={
            name: schedule.at_times(schedule.signals[:, kept, place])
            for place, name in enumerate(problem.input_names)
        },
        error_in_time=errors,
        estimate_in_time=estimated,
        truth_error=np.full(len(schedule), accuracy),
    )
    ratios = np.where(np.isfinite(ratios), ratios, 0)
    return Compared(validation, np.concatenate(ratios), bests)
