"""Estimate ÷ true error with default settings, on 200 unseen points for each problem and seed.

    python benchmarks/trust.py [--data FOLDER] [NAME ...]

FOLDER holds the MOR Wiki's systems as anemometer/anemometer.mat and thermal_bci/thermal_bci.mat,
with the keys below. They are not distributed with fxprecond, and are left out without it.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import workloads

import fxprecond as fx
from fxprecond.algebra.blocks import IS_COMPLEX
from fxprecond.problems import opus, rotating

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.gallery import COMPLEX, GALLERY  # noqa: E402

#: name -> (builder, tolerance, seeds)
type Cases = dict[str, tuple[Callable[[], fx.Problem], float, int]]


WORKLOADS = {
    "blocks": ((100, 4), 1e-3),
    "patches": ((36,), 1e-4),
    "cavity": ((40,), 1e-4),
    "cube": ((16,), 1e-2),
    "bracket": ((6,), 1e-3),
}


def workload(name: str, arguments: tuple) -> fx.Problem:
    return workloads.problem(*getattr(workloads, name)(*arguments))


def anemometer(folder: Path) -> fx.Problem:
    data = scipy.io.loadmat(folder / "anemometer" / "anemometer.mat", spmatrix=False)
    return fx.from_matrices(
        [("-1", data["A_solid"]), ("-kappa", data["A_fluid"]), ("-c*v", data["A_conv"])],
        data["B"],
        [fx.Parameter("c", 0, 1), fx.Parameter("kappa", 1, 2), fx.Parameter("v", 0.1, 2)],
        outputs={"y": data["C"]},
    )


def thermal_bci(folder: Path) -> fx.Problem:
    data = scipy.io.loadmat(folder / "thermal_bci" / "thermal_bci.mat", spmatrix=False)
    walls = ("top", "bottom", "side")
    return fx.from_matrices(
        [("-1", data["A"]), *((f"h_{wall}", data[f"A{wall}"]) for wall in walls)],
        data["B"],
        [fx.Parameter(f"h_{wall}", 1, 1e9, scale="log") for wall in walls],
        outputs={"y": data["C"]},
    )


def cases(data: Path | None) -> Cases:
    found: Cases = {n: (b, 1e-4, 5) for n, b in GALLERY.items() if IS_COMPLEX or n not in COMPLEX}
    found["rotating"] = (rotating.build, 1e-10, 5)
    if data:
        found["thermal_bci"] = (partial(thermal_bci, data), 1e-6, 5)
        found["anemometer"] = (partial(anemometer, data), 1e-6, 3)
    for name, (arguments, tol) in WORKLOADS.items():
        found[name] = (partial(workload, name, arguments), tol, 3)
    return found | {"opus": (opus.build, 1e-2, 3), "opus_finer": (opus.build, 1e-3, 1)}


def main(names: list[str], data: Path | None = None) -> None:
    print(
        "problem | n | tol | seeds | projection | r | m | effectivity | then, for the worst seed: "
        "within [0.5, 2] | under tol | outputs within their estimate | their median ratio | "
        "the largest error at which the effectivity is outside [0.5, 2]"
    )
    for name, (build, tol, seeds) in cases(data).items():
        if names and name not in names:
            continue
        problem, rows, projections = build(), [], set()
        for seed in range(seeds):
            rom = fx.reduce(problem, tol, seed=seed)
            result = fx.validate(rom, problem, 200, seed=seed)
            ratios = result.effectivity
            projections.add(rom.report.projection)
            outputs = [result.output_estimates[y] / result.output_errors[y] for y in result.outputs]
            rows.append(
                [rom.size, len(rom.weights(result.points)[0]), ratios.min(), ratios.max()]
                + [np.mean((ratios >= 0.5) & (ratios <= 2)), np.mean(result.relative_error <= tol)]
                + [np.mean(np.greater_equal(outputs, 1)), np.median(outputs)]
                + [result.relative_error[abs(np.log2(ratios)) > 1].max(initial=0)]
            )
        low, high = np.min(rows, axis=0), np.max(rows, axis=0)
        print(
            f"{name} | {problem.size:,} | {tol:.0e} | {seeds} | {', '.join(sorted(projections))} | "
            f"{low[0]:.0f}–{high[0]:.0f} | "
            f"{low[1]:.0f}–{high[1]:.0f} | {low[2]:.2f} to {high[3]:.2f} | {low[4]:.1%} | "
            f"{low[5]:.1%} | {low[6]:.1%} | {high[7]:.1f} | {high[8]:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: every problem")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    with np.errstate(divide="ignore"):  # an output can be exact
        main(**vars(parser.parse_args()))
