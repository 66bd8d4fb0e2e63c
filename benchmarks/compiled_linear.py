"""Queries of steady linear models in C, in NumPy and in pyMOR, on one core.

    python benchmarks/compiled_linear.py [opus] [blocks]

The models are those of versus_pymor.py. A query's cost does not depend on which vectors a basis
holds, so pyMOR is handed ours, and spared its build. Every query includes the error estimate.
"""

import sys
import warnings

from measure import in_turns
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits
from versus_pymor import CASES, Pymor, one_by_one

import fxprecond as fx

SINGLES, BATCH = 20, 480


def compare(name: str) -> None:
    builder, size, count, reductor = CASES[name]
    problem = builder()
    rom = fx.reduce(problem, 0, max_size=size, training=problem.parameters.sample(count, 1))
    pymor = Pymor(problem, reductor)
    pymor.reductor.extend_basis(pymor.model.solution_space.from_numpy(rom.contents.vectors(size)))
    theirs, fast = pymor.reductor.reduce(), rom.compiled()
    few, many = problem.parameters.sample(SINGLES, 2), problem.parameters.sample(BATCH, 3)
    their_points, points = pymor.points(few), one_by_one(few)
    *singles, batch, fast_batch = in_turns(
        lambda: [theirs.solve(mu, return_error_estimate=True) for mu in their_points],
        lambda: [rom.solve(point) for point in points],
        lambda: [fast.solve(point) for point in points],
        lambda: rom.solve(many),
        lambda: fast.solve(many),
    )
    their, single, fast_single = (1e6 * each / SINGLES for each in singles)
    print(f"\n{name}: r = {rom.size}, {rom.describe()[0]}; pyMOR takes {their:.0f} µs")
    print(f"{'':<10}{'single µs':>10}{'gain':>7}{'batch µs':>10}{'gain':>7}")
    for label, one, whole in ("NumPy", single, batch), ("C", fast_single, fast_batch):
        share = 1e6 * whole / BATCH
        print(f"{label:<10}{one:10.0f}{their / one:7.1f}{share:10.0f}{their / share:7.1f}")


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    warnings.simplefilter("ignore", fx.AccuracyWarning)
    with threadpool_limits(1, user_api="blas"):
        for case in sys.argv[1:] or CASES:
            compare(case)
