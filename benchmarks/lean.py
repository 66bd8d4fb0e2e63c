"""What a model costs with many parameters or many resonances, on one core.

    python benchmarks/lean.py [NAME ...]

Each model is built in a process of its own, to measure its peak memory. Times are CPU seconds.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

from measure import best, in_new_process, peak_bytes, timed

#: name -> (workload, its arguments, the options of reduce)
CASES = {
    "blocks": ("blocks", (100, 4), {"tol": 1e-3}),
    "more_blocks": ("blocks", (100, 5), {"tol": 1e-2}),
    "patches": ("patches", (36,), {"tol": 1e-4}),
    "cavity": ("cavity", (40,), {"tol": 1e-4}),
    "higher_cavity": ("cavity", (40, 46), {"tol": 1e-4}),
    "opus": ("opus", (), {"tol": 0, "max_size": 50}),
}


def figures(name: str, path: Path) -> dict:
    import workloads

    import fxprecond as fx
    from fxprecond.problems import opus

    kind, arguments, options = CASES[name]
    if kind == "opus":
        problem = opus.build()
        options = options | {"training": problem.parameters.sample(10_000, seed=1)}
    else:
        problem = workloads.problem(*getattr(workloads, kind)(*arguments))
    rom, seconds = timed(lambda: fx.reduce(problem, **options))
    peak = peak_bytes()
    rom.save(path, basis=False)
    points = problem.parameters.sample(160, seed=2)
    validation, solving = timed(lambda: fx.validate(rom, problem, points))
    many = rom.parameters.sample(1000, seed=3)
    singles = [{name: float(column[i]) for name, column in many.items()} for i in range(50)]
    return {
        "r": rom.size,
        "m": len(rom.weights(points)[0]),
        "build s": seconds,
        "in full solves": 160 * seconds / solving,
        "peak GB": peak / 1e9,
        "batch µs": 1e6 * best(lambda: rom.solve(many)) / 1000,
        "single µs": 1e6 * best(lambda: [rom.solve(point) for point in singles]) / 50,
        "file MB": path.stat().st_size / 1e6,
        "worst error": validation.relative_error.max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    for index, name in enumerate(parser.parse_args().names or CASES):
        row = in_new_process(__file__, "--once", name)
        if not index:
            print(" " * 14 + "".join(f"{key:>15}" for key in row))
        print(f"{name:<14}" + "".join(f"{figure:15.4g}" for figure in row.values()), flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--once", name]:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                print(json.dumps(figures(name, Path(folder) / "model.npz")))
        case _:
            main()
