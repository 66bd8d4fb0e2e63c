"""A script's own time loop, reduced: accuracy and speed beside that loop, and how they scale.

    python benchmarks/time_loops.py [weld] [stirred] [burgers] [beam] [unknowns] [steps]

The truth and the baseline are the scripts in scripted_loops.py, which solve with DOLFINx and MUMPS.
Times are CPU seconds on one core.
"""

import json
import sys

import numpy as np
import scripted_loops
from measure import in_new_process, in_turns, peak_bytes, timed
from threadpoolctl import threadpool_limits

import fxprecond as fx

LOOPS = ("weld", "stirred", "burgers", "beam")
TOL, RUNS, BATCH = 1e-2, 40, 128


def batch_of(loop, rom, *, estimate=True):
    points, inputs = rom.parameters.sample(BATCH, seed=1), loop.middle()[1]

    def work():
        run = rom.simulate(points, loop.times, inputs)
        return run.error if estimate else run.outputs

    return work


def beside_the_script(name):
    loop = getattr(scripted_loops, name)()
    problem, (point, inputs) = loop.problem(), loop.middle()
    next(loop.run(point, inputs))  # neither side pays for compiling its forms
    problem.simulate(point, loop.times[:2], {key: x[:2] for key, x in inputs.items()})
    rom, build = timed(lambda: loop.reduce(problem, TOL))
    script, outputs, both = in_turns(
        lambda: list(loop.run(point, inputs)),
        batch_of(loop, rom, estimate=False),
        batch_of(loop, rom),
        rounds=3,
    )
    print(f"{name}: {problem.size:,} unknowns, {len(loop.times) - 1} steps, {rom.size} vectors")
    print(f"  the script's loop {script:.2f} s; build {build:.1f} s, or {build / script:.0f} loops")
    print(
        f"  a run in a batch {1e3 * outputs / BATCH:.2f} ms; with the estimate "
        f"{1e3 * both / BATCH:.2f} ms, or {script / both * BATCH:.0f} times quicker"
    )
    found = fx.validate(rom, problem, RUNS, solve=loop.run, seed=1)
    errors, ratios = found.relative_error, found.effectivity
    counts = found.error_in_time > 0.2 * found.error[:, None]
    instants = found.estimate_in_time[counts] / found.error_in_time[counts]
    print(f"  {(errors <= TOL).sum()} of {RUNS} runs under tol; worst {errors.max() / TOL:.2f} tol")
    print(
        f"  estimate ÷ error {ratios.min():.2f} to {ratios.max():.2f}, and within a factor of 2 at "
        f"{np.mean((instants >= 0.5) & (instants <= 2)):.1%} of the instants"
    )
    for output in found.outputs:
        bands = found.output_estimates[output] / found.output_errors[output]
        print(f"  {output}: band ÷ error {bands.min():.2g} to {bands.max():.2g}", flush=True)


def more_unknowns():
    loops = [scripted_loops.weld(cells) for cells in (15, 49)]
    roms = [loop.reduce(loop.problem(), TOL) for loop in loops]
    for own, seconds in zip(roms, in_turns(*map(batch_of, loops, roms), rounds=2), strict=True):
        print(f"weld, {own.contents.unknowns:,} unknowns: {own.size} vectors, ", end="")
        print(f"{1e3 * seconds / BATCH:.1f} ms for a run with the estimate", flush=True)


def memory_of(steps):
    """The peak before the build, and after it."""
    problem = (loop := scripted_loops.beam(steps=steps)).problem()
    before = peak_bytes()
    loop.reduce(problem, TOL)
    return before, peak_bytes()


def more_steps():
    for steps in (100, 1000):
        before, peak = np.array(in_new_process(__file__, "--memory", steps)) / 2**20
        print(f"beam, {steps} steps: a peak of {peak:.0f} MiB, from {before:.0f} before the build")


if __name__ == "__main__":
    threadpool_limits(1)
    if sys.argv[1:2] == ["--memory"]:
        print(json.dumps(memory_of(int(sys.argv[2]))))
        sys.exit()
    chosen = sys.argv[1:] or [*LOOPS, "unknowns", "steps"]
    for name in filter(chosen.__contains__, LOOPS):
        beside_the_script(name)
    if "unknowns" in chosen:
        more_unknowns()
    if "steps" in chosen:
        more_steps()
