"""Reduced eigenvalues beside SLEPc's: their errors, their estimates and their cost.

    python benchmarks/eigenvalues.py [ribbed wells free_body column part] [--points 200]

SLEPc runs as in a script: Krylov-Schur with shift and invert, on a Cholesky factorization by
MUMPS. Its time leaves out assembly. The points are random ones that the build has not seen, and all
the corners.
"""

import argparse
import sys
from itertools import product

import eigen_workloads
import numpy as np
from measure import best, timed
from slepc4py import SLEPc

import fxprecond as fx

TOL = 1e-4
#: For each workload: SLEPc's shift, the rigid motions, and the share of the random points.
CASES = {
    "ribbed": (0, 0, 1),
    "wells": (0, 0, 1),
    "free_body": (-1e8, 6, 1),
    "column": (0, 0, 1),
    "part": (0, 0, 0.02),
}


def by_slepc(a, m, count, shift, *, buckling=False):
    solver = SLEPc.EPS().create(a.comm)
    if buckling:  # for the largest inverses, since only a is definite
        solver.setOperators(m, a)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    else:
        solver.setOperators(a, m)
        solver.setTarget(shift)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    inverse = solver.getST().getKSP()
    inverse.setType("preonly")
    inverse.pc.setType("cholesky")
    inverse.pc.setFactorSolverType("mumps")
    solver.solve()
    values = np.array([solver.getEigenvalue(i).real for i in range(count)])
    solver.destroy()
    return np.sort(1 / values if buckling else values)


def measure(name, random):
    shift, rigid, share = CASES[name]
    problem = fx.from_eigenproblem(**getattr(eigen_workloads, name)())
    rom, build = timed(lambda: fx.reduce(problem, TOL))
    print(rom, file=sys.stderr)
    parameters = problem.parameters
    corners = list(product(*([each.low, each.high] for each in parameters)))
    drawn = np.column_stack(list(parameters.sample(int(share * random), seed=77).values()))
    values = np.vstack([drawn, corners])
    answer = rom.solve(dict(zip(parameters.names, values.T, strict=True)))
    count, truth, seconds, queries = answer.eigenvalues.shape[1], [], [], []
    batch = parameters.sample(200, seed=78)
    for index, value in enumerate(values):
        a, m = problem.assemble(dict(zip(parameters.names, value, strict=True)))
        found, took = timed(
            lambda a=a, m=m: by_slepc(a, m, rigid + count, shift, buckling=name == "column")
        )
        # Lanczos's method often passes over one of the rigid motions.
        truth.append(found[found > 1e-8 * found[-1]][:count])
        seconds.append(took)
        a.destroy()
        m.destroy()
        if index % (len(values) // 8) == 0:  # in turns, so that a busy spell slows both alike
            queries.append(best(lambda: rom.solve(batch), 1) / 200)
    errors, full, query = abs(answer.eigenvalues - truth), np.median(seconds), np.median(queries)
    relative = errors / np.abs(truth)
    effectivity = (answer.eigenvalue_errors / errors)[relative > TOL / 100]
    print(
        f"| `{name}` | {problem.size:,} | {len(parameters)} | {count} | {rom.size} "
        f"| {relative.max() / TOL:.2f} | {np.mean(relative <= TOL):.1%} "
        f"| {np.mean((effectivity >= 0.7) & (effectivity <= 1.5)):.1%} "
        f"| {full:.2f} s | {1e3 * query:.2f} ms | {full / query:,.0f} | {build / full:.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--points", type=int, default=200)
    options = parser.parse_args()
    print(
        "| problem | unknowns | parameters | count | size | worst error ÷ tol | within tol "
        "| effectivity in [0.7, 1.5] | SLEPc | query | speed-up | build ÷ SLEPc |"
    )
    for name in options.names:
        measure(name, options.points)
