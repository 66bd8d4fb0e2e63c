"""Many parameters and many resonances: this code beside an earlier one, on one core.

    python benchmarks/lean.py EARLIER [NAME ...] [--keep FOLDER]

EARLIER is a checkout of that code, as from ``git worktree add``. Its builds take minutes, so
FOLDER keeps its models and their build times for the next run. Queries are always timed anew, the
two codes in turn. Times are CPU seconds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from measure import best, peak_bytes, timed

HERE = Path(__file__).resolve()
#: name -> (workload, its arguments, the options of reduce, whether the earlier code can do it)
CASES = {
    "blocks": ("blocks", (100, 4), {"tol": 1e-3}, True),
    "patches": ("patches", (36,), {"tol": 1e-4}, True),
    "cavity": ("cavity", (40,), {"tol": 1e-4}, True),
    "opus": ("opus", (), {"tol": 0, "max_size": 50}, True),
    "more_blocks": ("blocks", (100, 5), {"tol": 1e-2}, False),
    "higher_cavity": ("cavity", (40, 46), {"tol": 1e-4}, False),
}


def build(name: str, path: str) -> dict:
    import workloads

    import fxprecond as fx
    from fxprecond.problems import opus

    kind, arguments, options, _ = CASES[name]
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
    return {
        "r": rom.size,
        "m": len(rom.weights(points)[0]),
        "build s": seconds,
        "in full solves": 160 * seconds / solving,
        "peak GB": peak / 1e9,
        "file MB": Path(path).stat().st_size / 1e6,
        "worst error": validation.relative_error.max(),
    }


def query(path: str) -> dict:
    import fxprecond as fx

    rom = fx.load(path)
    many = rom.parameters.sample(1000, seed=3)
    singles = [{name: float(column[i]) for name, column in many.items()} for i in range(50)]
    return {
        "batch µs": 1e6 * best(lambda: rom.solve(many), 3) / 1000,
        "single µs": 1e6 * best(lambda: [rom.solve(point) for point in singles]) / 50,
    }


def with_code(folder: Path, *task: object) -> dict:
    """Run ``build`` or ``query`` in a new process, on the package in that folder."""
    env = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, HERE, "--task", *map(str, task)]
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def compare(name: str, earlier: Path, keep: Path) -> None:
    codes = {"earlier": earlier.resolve()} if CASES[name][3] else {}
    codes["now"] = HERE.parents[1]
    rows = {}
    for label, code in codes.items():
        kept = keep / f"{name}-{label}.json"
        if label == "now" or not kept.exists():
            kept.write_text(json.dumps(with_code(code, "build", name, kept.with_suffix(".npz"))))
        rows[label] = json.loads(kept.read_text())
    for _ in range(3):
        for label, code in codes.items():
            for key, time in with_code(code, "query", keep / f"{name}-{label}.npz").items():
                rows[label][key] = min(time, rows[label].get(key, time))
    if "earlier" in rows:
        rows["ratio"] = {key: rows["earlier"][key] / now for key, now in rows["now"].items()}
    print(f"\n{name:<14}" + "".join(f"{key:>15}" for key in rows["now"]))
    for label, row in rows.items():
        print(f"{label:<14}" + "".join(f"{figure:15.4g}" for figure in row.values()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, metavar="EARLIER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.names or CASES:
            compare(name, given.earlier, given.keep or Path(scratch))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        warnings.simplefilter("ignore")
        print(json.dumps({"build": build, "query": query}[sys.argv[2]](*sys.argv[3:])))
    else:
        main()
