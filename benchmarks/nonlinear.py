"""Nonlinear models against DOLFINx's ``NonlinearProblem`` with MUMPS: accuracy, and cost.

    python benchmarks/nonlinear.py [--points 200] [reaction magnet rubber lid large]

Times are CPU seconds on one process, with the forms compiled. A full solve starts from zero, and
takes the fewest load steps that work; the attempts that fail are not counted. ``large`` is
``rubber`` with 48,000 unknowns.
"""

import argparse
import itertools
import json

import numpy as np
import residuals
from measure import best, in_new_process, peak_bytes, timed

import fxprecond as fx


def each_of(points):
    return [
        dict(zip(points, map(float, row), strict=True))
        for row in zip(*points.values(), strict=True)
    ]


def from_zero(script, point):
    """The seconds of a full solve."""
    for steps in (1, 2, 4, 8, 16):
        solved, seconds = timed(lambda steps=steps: script.solves(point, steps=steps))
        if solved:
            return seconds
    raise ArithmeticError(f"NonlinearProblem fails at {point}")


def truth_of(script, parameters):
    """The script's solver, which starts from the nearest of its own solutions if it can."""
    places, solutions = [], []

    def solve(point):
        [unit] = parameters.to_unit(parameters.to_value(point))
        start = solutions[np.linalg.norm(places - unit, axis=1).argmin()] if places else 0
        if not script.solves(point, start):
            from_zero(script, point)
        places.append(unit)
        solutions.append(script.u.x.array.copy())
        return script.u

    return solve


def built(script):
    """The problem, its model, and the seconds from the forms to the model."""
    problem, reading = timed(script.problem)
    rom, reducing = timed(lambda: fx.reduce(problem, script.tol, progress=False))
    return problem, rom, reading + reducing


def queries(rom):
    """The seconds of a point in a batch, and of a single one."""
    many, few = rom.parameters.sample(1000, seed=1), each_of(rom.parameters.sample(100, seed=2))
    return best(lambda: rom.solve(many), 3) / 1000, best(lambda: list(map(rom.solve, few)), 3) / 100


def compiled(name, *size):
    """The script, once its forms and ours are in the cache."""
    small = getattr(residuals, name)(2 if name == "rubber" else 12)
    small.problem().solve(
        {each.name: small.easy.get(each.name, 1.0) for each in small.parameters.values()}
    )
    script = getattr(residuals, name)(*size)
    assert script.newton
    return script


def study(name, count):
    script = compiled(name)
    problem, rom, build = built(script)
    full = np.mean([from_zero(script, point) for point in each_of(rom.parameters.sample(12, 3))])
    batch, single = queries(rom)
    print(
        f"\n{name}, tol {script.tol:g}: {repr(rom).splitlines()[0]}",
        *rom.report.choices,
        sep="\n  ",
    )
    print(f"  a full solve {full:.2f} s; the build {build:.1f} s, or {build / full:.0f} solves")
    print(f"  in a batch {1e6 * batch:.0f} µs, {full / batch:,.0f} times quicker")
    print(f"  singly {1e6 * single:.0f} µs, {full / single:,.0f} times quicker", flush=True)
    if not count:
        return
    solve, ends = truth_of(script, rom.parameters), ((p.low, p.high) for p in rom.parameters)
    found = fx.validate(rom, problem, count, solve=solve)
    corners = rom.parameters.to_points(np.array(list(itertools.product(*ends))))
    worst = fx.validate(rom, problem, corners, solve=solve).relative_error.max()
    errors, ratios = found.relative_error / script.tol, found.effectivity
    print(f"  {np.mean(errors <= 1):.1%} of {count} points under tol; worst {errors.max():.2f} tol")
    print(f"  the worst corner {worst / script.tol:.2f} tol")
    good = np.mean((ratios >= 0.6) & (ratios <= 1.5))
    print(f"  effectivity {ratios.min():.2f} to {ratios.max():.2f}; {good:.1%} in [0.6, 1.5]")
    for output, errors in found.output_errors.items():
        print(
            f"  the band of {output} covers {np.mean(errors <= found.output_estimates[output]):.1%}"
        )


def large():
    """In a process of its own, for its peak memory."""
    script = residuals.rubber(14)
    _, rom, build = built(script)
    memory = peak_bytes()
    small = built(residuals.rubber())[1]
    ratios = np.divide(queries(rom), queries(small)).tolist()
    assert script.newton
    full = from_zero(script, {"lam": 3, "down": 0.0065, "side": 0.002})
    print(json.dumps([repr(rom), build, full, memory, ratios]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", default=["reaction", "magnet", "rubber", "lid", "large"]
    )
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in [] if arguments.child else arguments.names:
        if name != "large":
            study(name, arguments.points)
            continue
        compiled("rubber")
        text, build, full, memory, ratios = in_new_process(__file__, "--child")
        print(f"\nrubber(14): {text}\n  a full solve in the middle of the ranges {full:.0f} s")
        print(f"  the build {build:.0f} s, or {build / full:.1f} solves, and {memory / 1e9:.2f} GB")
        print("  a query costs {:.2f} times rubber(5)'s in a batch, {:.2f} singly".format(*ratios))
    if arguments.child:
        large()
