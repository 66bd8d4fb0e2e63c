"""Nonlinear models and time loops in C and in NumPy, singly and in a batch, on one core.

    python benchmarks/compiled_nonlinear.py [reaction magnet lid rubber weld stirred burgers beam]

Every query includes its outputs and its estimates. The loops are on coarse meshes, since a run's
cost goes with the basis. Times are CPU microseconds for each point or run.
"""

import sys
import warnings
from collections.abc import Callable

import residuals
import scripted_loops
from measure import in_turns
from nonlinear import each_of
from threadpoolctl import threadpool_limits

import fxprecond as fx

STEADY = ("reaction", "magnet", "lid", "rubber")
#: name -> cells
LOOPS = {"weld": 12, "stirred": 8, "burgers": 100, "beam": 1}


def measure(name: str, rom: fx.ReducedModel, query: Callable, singles: int, batch: int) -> None:
    few, many = each_of(rom.parameters.sample(singles, 2)), rom.parameters.sample(batch, 3)
    works = []
    for model in rom, rom.compiled():
        works += [lambda m=model: [query(m, each) for each in few], lambda m=model: query(m, many)]
    times = in_turns(*works, rounds=5)
    shares = [1e6 * each / count for each, count in zip(times, [singles, batch] * 2, strict=True)]
    columns = "".join(f"{each:12,.0f}" for each in shares)
    print(f"{name:<10}{rom.size:4}{columns}{shares[0] / shares[2]:8.1f}", flush=True)


def steady(name: str) -> None:
    script = getattr(residuals, name)()
    measure(name, fx.reduce(script.problem(), script.tol), fx.ReducedModel.solve, 40, 500)


def loop(name: str) -> None:
    script = getattr(scripted_loops, name)(LOOPS[name])
    rom, times, inputs = script.reduce(script.problem()), script.times, script.middle()[1]
    measure(name, rom, lambda model, points: model.simulate(points, times, inputs).error, 4, 64)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.AccuracyWarning)
    heads = "".join(f"{head:>12}" for head in ("NumPy, one", "in a batch", "C, one", "in a batch"))
    print(f"{'r':>14}{heads}{'gain':>8}")
    with threadpool_limits(1, user_api="blas"):
        for case in sys.argv[1:] or (*STEADY, *LOOPS):
            (loop if case in LOOPS else steady)(case)
