"""A model in time beside full simulations."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error, warn
from fxprecond.greedy.validation import ValidationInTime
from fxprecond.model.run import Run
from fxprecond.model.signals import Inputs, checked_times, sampled
from fxprecond.model.stacks import relative
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.transient.model.dynamics import less_offset
from fxprecond.transient.model.linear_runs import LinearRuns
from fxprecond.transient.model.transient_model import TransientModel
from fxprecond.transient.offline.contour import Contour
from fxprecond.transient.offline.trial_signals import trial_signals, trial_times
from fxprecond.transient.problem.transient_problem import TransientProblem

#: The full simulations are this much better than the tolerance.
_FINER = 1e-3


def check_same_start(model: TransientModel, problem: TransientProblem) -> None:
    """For a model whose stationary problem is known to be this one's. Collective."""
    values, held = problem.parameters.draw(2, 0, Stream.FINGERPRINT), model.setting.start.shape[1]
    own = problem.field.at(values)
    theirs = model.contents.vectors(held) @ model.setting.start_at(values, held).T
    gap, size = (blocks.column_norms(problem.comm, block) for block in (own - theirs, own))
    if (gap > 1e-6 * size).any():
        raise Error(
            "The model was built from another problem: its inputs or its start differ. Give the "
            "same inputs= and initial=, or reduce this problem anew."
        )


def validate(
    model: TransientModel,
    problem: TransientProblem,
    values: Array,
    tol: float,
    seed: int,
    solver: Mapping[str, Any],
    *,
    times: ArrayLike | None = None,
    inputs: Inputs | None = None,
) -> ValidationInTime:
    check_same_start(model, problem)
    setting, laplace, contents = model.setting, problem.laplace, model.contents
    rest = Contour(problem, setting.duration, setting.max_frequency).rest
    with collective(problem.comm):
        default = trial_times(setting)
        instants = default if times is None else checked_times(times)
        if inputs is None:
            # A sharp edge rings in a lightly damped system's modes above the band.
            is_sharp = not setting.rings
            signals = trial_signals(model, values, instants, seed, is_sharp=is_sharp)
            signals[:, :, :-1] += rest
        else:
            signals = sampled(inputs, problem.input_names, instants)
        if len(signals) not in (1, len(values)):
            raise Error(f"There are {len(values)} points, and {len(signals)} rows of samples.")
    signals = problem.comm.bcast(signals) if inputs is None else signals
    check_same(problem.comm, "times or signals", np.append(instants, signals))
    signals = np.broadcast_to(signals, (len(values), *signals.shape[1:]))
    accuracy = float(np.clip(_FINER * (contents.report.tol or 1e-5), 1e-9, 1e-5))
    errors, estimates = np.empty((2, len(values), len(instants)))
    peaks, relative_estimates, lefts = np.empty((3, len(values)))
    outputs = np.empty((3, len(problem.outputs), len(values)))
    for index, (value, given) in enumerate(zip(values, signals, strict=True)):
        runs = LinearRuns(model.stationary, setting, value[None], instants, given[None], None)
        run = Run(model, runs, value[None], instants, scalar=True)
        full, lefts[index] = problem.run(value, instants, given, accuracy, solver["petsc_options"])
        coefficients, peaks[index] = np.nan_to_num(run.coefficients), 0
        offset = _levels(laplace, *full.start)
        for some, block, points in full.pieces():
            reduced = contents.vectors(model.size) @ coefficients[:, some]
            errors[index, some] = np.inf if run.failed else laplace.norms(block - reduced)
            sizes = less_offset(
                laplace.norms(block, points), _levels(laplace, block, points), offset
            )
            peaks[index] = max(peaks[index], sizes.max())
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is reported
            estimates[index], relative_estimates[index] = run.error, run.relative_error.max()
        for row, (name, true) in enumerate(full.outputs.items()):
            table = [true, true - run.outputs[name], run.output_errors[name]]
            outputs[:, row, index] = np.abs(table).max(axis=1)
    if lefts.max() > accuracy:
        warn(
            f"The full simulations, which are the truth here, have converged only to "
            f"{lefts.max():.2g}. Errors under that mean nothing: see truth_error. Smooth the "
            "signals, or add damping."
        )
    magnitudes, missed, bands = (
        dict(zip(problem.outputs, table, strict=True)) for table in outputs
    )
    return ValidationInTime(
        points=problem.parameters.to_points(values),
        tol=tol,
        error=errors.max(axis=1),
        relative_error=relative(errors.max(axis=1), peaks),
        estimate=estimates.max(axis=1),
        relative_estimate=relative_estimates,
        outputs=magnitudes,
        output_errors=missed,
        output_estimates=bands,
        times=instants,
        inputs={name: signals[:, :, j] for j, name in enumerate(problem.input_names)},
        error_in_time=errors,
        estimate_in_time=estimates,
        truth_error=lefts,
    )


def _levels(laplace: AffineProblem, block: Array, points: Array) -> Array:
    """The constant part of each field, ``(points, fields)``."""
    own = blocks.inner(laplace.comm, block, laplace.levels.vectors)
    return (own + laplace.lift.coefficients(points) @ laplace.levels.lifted).real
