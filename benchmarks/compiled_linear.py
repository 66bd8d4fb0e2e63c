"""Queries of steady linear models in C, in NumPy and in pyMOR, on one core.

    python benchmarks/compiled_linear.py [opus] [blocks]

The models are those of versus_pymor.py. The cost of pyMOR's query depends on the sizes of its
reduced matrices alone, so it is spared minutes of building: it gets a coarser mesh, and as many
random vectors. Every query includes the error estimate, and ours the outputs too.
"""

import sys
import warnings

import numpy as np
import workloads
from measure import in_turns
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits
from versus_pymor import CASES, Pymor, one_by_one

import fxprecond as fx
from fxprecond.problems import opus

SINGLES, BATCH = 20, 480
#: With more unknowns than the residual has terms, so that none of those is dropped.
COARSE = {
    "opus": lambda: opus.build(4),
    "blocks": lambda: workloads.problem(*workloads.blocks(44, 4)),
}


def pymor_model(name: str) -> tuple:
    """Its reduced model, and some points for it."""
    _, size, _, reductor = CASES[name]
    pymor = Pymor(problem := COARSE[name](), reductor)
    vectors = np.random.default_rng(0).normal(size=(problem.size, size))
    pymor.reductor.extend_basis(pymor.model.solution_space.from_numpy(vectors))
    return pymor.reductor.reduce(), pymor.points(problem.parameters.sample(SINGLES, 2))


def compare(name: str) -> None:
    builder, size, count, _ = CASES[name]
    problem = builder()
    rom = fx.reduce(problem, 0, max_size=size, training=problem.parameters.sample(count, 1))
    compare_queries(name, rom, *pymor_model(name))


def compare_queries(name: str, rom: fx.ReducedModel, theirs, their_points: list) -> None:
    fast, many = rom.compiled(), rom.parameters.sample(BATCH, 3)
    points = one_by_one(rom.parameters.sample(SINGLES, 2))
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
