"""A reduced system beside full solves, and the width of the outputs' bands that follows."""

from dataclasses import replace

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.validation import Validation, beside
from fxprecond.steady.model.answering import answer, noise, unknown_part
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.offline.full_solves import FullSolves

#: An output's unknown error, in units of its typical size, unless a check finds more: the 99%
#: point of a normal law, as that size is itself a guess.
SPREAD = 2.5
#: A band may be this many times its error at the median, for safety's sake.
_CLOSE = 3.0
#: The margin on the width that a check's few points need.
_MARGIN = 1.2
#: Full solutions held at once, for each group of ranks.
_HELD = 12


def compare(
    solves: FullSolves,
    system: ReducedSystem,
    spread: Array,
    basis: Array,
    values: Array,
    tol: float,
) -> Validation:
    """Solve both ways at these points. Collective."""
    problem, width = solves.problem, _HELD * solves.pool.groups
    reduced = answer(replace(system, interpolation=0 * system.interpolation), spread, values)
    coefficients = np.where(reduced.failed[:, None], 0, reduced.coefficients)
    errors, norms, outputs = [], [], []
    for start in range(0, len(values), width):
        some = slice(start, start + width)
        solutions = solves.references(values[some], system, basis)
        errors.append(problem.norms(solutions - basis[:, : system.size] @ coefficients[some].T))
        norms.append(problem.norms(solutions, values[some]))
        outputs.append(problem.output_values(solutions, values[some]))
    true = {name: np.concatenate([each[name] for each in outputs]) for name in problem.outputs}
    error, norm = np.concatenate(errors), np.concatenate(norms)
    return beside(problem, values, tol, reduced, error, norm, true)


def needed_spread(system: ReducedSystem, values: Array, truth: Validation, real: Array) -> Array:
    """For each output, a factor on the unknown part of its error that covers 95% of points.

    ``values`` are the first points of ``truth``, and ``real`` marks those over round-off.
    """
    chunks, count = list(system.solve(values)), len(values)
    units = np.vstack([unknown_part(system, solved) for solved in chunks])
    known = np.vstack([solved.refinements for solved in chunks])
    errors = np.reshape([y[:count] for y in truth.outputs.values()], (-1, count)).T
    is_real = np.isreal(errors).all(axis=0)
    errors = errors - np.vstack([solved.outputs + solved.corrections for solved in chunks])
    errors, known = (np.where(is_real, each.real, each) for each in (errors, known))
    round_off = 10 * np.vstack(list(map(noise, chunks)))

    def in_units(sizes: Array) -> Array:
        ratios = np.maximum(sizes - round_off, 0) / units
        return np.where(np.isfinite(ratios) & real[:, None], ratios, 0)

    # The second largest of 20 ratios covers 90% of points, and the known part's sign half of the
    # rest. The largest is too often an outlier.
    needed = _MARGIN * np.quantile(in_units(abs(errors - known)), 0.95, axis=0)
    # Twenty points tell little of a tail, so take more wherever the estimate stays close with it.
    # Without that, the bands of the benchmarks cover 96% of points in place of 99%.
    affordable = np.median(in_units(_CLOSE * abs(errors) - abs(known)), axis=0)
    return np.maximum(needed, np.clip(affordable, SPREAD, _CLOSE * SPREAD))
