"""pyMOR's POD and DEIM beside ours, on ``−div((1 + c u²) grad u) = f`` with c in [0.01, 1000].

    python benchmarks/nonlinear_pymor.py [--cells 100]

pyMOR takes the steps of its own demo of this problem: ten snapshots, and DEIM on the residuals of
their Newton iterations. We take the loosest tol that comes within 1.5 of its error. Errors are
relative, in H¹, at the same 30 points. Times are CPU seconds, with all forms compiled.
"""

import argparse

import numpy as np
import residuals
import ufl
from dolfinx import fem
from measure import best, timed
from nonlinear import built, queries
from pymor.algorithms.ei import ei_greedy
from pymor.algorithms.pod import pod
from pymor.bindings.fenicsx import FenicsxOperator
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.reductors.basic import StationaryRBReductor
from pymor.solvers.newton import NewtonSolver


def deim(script):
    """pyMOR's model, its reductor, and its number of interpolation points."""
    [c], newton = script.parameters, NewtonSolver(rtol=1e-6, return_residuals=True)
    operator = FenicsxOperator(
        script.F, script.u, {"c": c}, tuple(script.bcs), apply_lifting_with_jacobian=True
    )
    full = StationaryModel(operator, VectorOperator(operator.range.zeros()))
    snapshots, defects = operator.source.empty(), operator.range.empty()
    for value in np.geomspace(0.01, 1000, 10):
        mu = full.parameters.parse(value)
        solution, info = newton.solve(operator, operator.range.zeros(), mu=mu, return_info=True)
        snapshots.append(solution)
        defects.append(info["residuals"])
    dofs, collateral, _ = ei_greedy(defects, rtol=1e-7)
    interpolated = EmpiricalInterpolatedOperator(operator, dofs, collateral, triangular=True)
    reductor = StationaryRBReductor(full.with_(operator=interpolated), pod(snapshots, rtol=1e-7)[0])
    rom = reductor.reduce()
    return rom.with_(operator=rom.operator.with_(solver=newton)), reductor, len(dofs)


def main(cells):
    set_log_levels({"pymor": "ERROR"})
    small = residuals.diffusion(4)
    small.problem().solve({"c": 1})
    deim(small)
    script, values = residuals.diffusion(cells), np.geomspace(0.011, 900, 30)
    w, truths = fem.Function(script.u.function_space), []
    square = fem.form((w**2 + ufl.inner(ufl.grad(w), ufl.grad(w))) * ufl.dx)
    for value in values:
        assert script.solves({"c": value}, start=1.0)
        truths.append(script.u.x.array.copy())

    def norm(array):
        w.x.array[:] = array
        return fem.assemble_scalar(square) ** 0.5

    def worst(solve):
        return max(norm(solve(c) - u) / norm(u) for c, u in zip(values, truths, strict=True))

    (theirs, reductor, points), their_build = timed(lambda: deim(script))
    error = worst(lambda c: reductor.reconstruct(theirs.solve(c)).to_numpy().ravel())
    their_query = best(lambda: list(map(theirs.solve, values)), 2) / len(values)
    print(f"{len(w.x.array):,} unknowns\npyMOR: {theirs.order} vectors, {points} points")
    print(f"  error {error:.1e}; build {their_build:.1f} s; query {1e3 * their_query:.1f} ms")

    script = residuals.diffusion(cells)
    for script.tol in (1e-4, 1e-5, 1e-6):  # it is relative to u less its offset of 1
        _, rom, build = built(script)
        ours = worst(lambda c, rom=rom: rom.reconstruct({"c": c}).x.array)
        if ours <= 1.5 * error:
            break
    batch, single = queries(rom)
    print(f"fxprecond, tol {script.tol:g}: {repr(rom).splitlines()[0]}")
    print(f"  error {ours:.1e}; build {build:.1f} s, {their_build / build:.1f} times quicker")
    print(f"  singly {1e3 * single:.2f} ms, {their_query / single:.0f} times quicker")
    print(f"  in a batch {1e6 * batch:.0f} µs, {their_query / batch:,.0f} times quicker")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=100)
    main(parser.parse_args().cells)
