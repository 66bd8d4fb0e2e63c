"""Large 3D problems with default settings.

    python benchmarks/large.py [factors] [cube] [ranks] [million]

factors  bracket(16) and cube(38), which are small enough to factorize.
cube     cube(60), with 205,379 unknowns.
ranks    bracket(24) on one rank and on two. Run it on an idle machine.
million  bracket(48) on two ranks, with up to 20 GB, and then five solves by DOLFINx alone.

Each reduction has a process of its own, to measure its peak memory.
"""

import argparse
import json
import sys
import time

from measure import in_new_process, peak_bytes

PARTS = ("factors", "cube", "ranks", "million")


def reduce_once(name: str, cells: int, tol: float, check: str) -> None:
    """Print the figures of one reduction as JSON."""
    import workloads

    import fxprecond as fx

    started = time.monotonic()
    forms = getattr(workloads, name)(cells)
    problem = workloads.problem(*forms)
    wall, cpu = time.monotonic(), time.process_time()

    def tell(news: object) -> None:
        if check == "dolfinx" and problem.comm.rank == 0:  # the one run that is long
            print(news, file=sys.stderr, flush=True)

    rom = fx.reduce(problem, tol, progress=tell)
    figures = {
        "unknowns": problem.size,
        "cpu": problem.comm.allreduce(time.process_time() - cpu),
        "wall": time.monotonic() - wall,
        "from_forms": wall - started,
        "bytes": problem.comm.allreduce(peak_bytes()),
        "report": repr(rom),
    }
    tell(figures)
    if check == "validate":
        validation = fx.validate(rom, problem, 12)
        figures["errors"] = validation.relative_error.tolist()
        figures["effectivities"] = validation.effectivity.tolist()
    elif check == "dolfinx":
        figures["errors"], figures["effectivities"] = against_dolfinx(rom, *forms[:4])
    if problem.comm.rank == 0:
        print(json.dumps(figures))


def against_dolfinx(rom, a, L, bcs, parameters) -> tuple[list[float], list[float]]:
    """Relative H1 errors and effectivities at five points of an elastic problem, by PETSc's CG."""
    import numpy as np
    import ufl
    from dolfinx import fem, la
    from dolfinx.fem.petsc import LinearProblem
    from petsc4py import PETSc

    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-7}
    options |= {"ksp_error_if_not_converged": True, "pc_gamg_reuse_interpolation": False}
    linear = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="truth_")
    V, field = linear.u.function_space, fem.Function(linear.u.function_space)
    motions = [fem.Function(V) for _ in range(6)]
    for axis, shift, turn in zip(np.eye(3), motions[:3], motions[3:], strict=True):
        shift.interpolate(lambda x, axis=axis: axis[:, None] + 0 * x)
        turn.interpolate(lambda x, axis=axis: np.cross(axis, x.T).T)
    la.orthonormalize([motion.x for motion in motions])
    linear.A.setNearNullSpace(PETSc.NullSpace().create(vectors=[m.x.petsc_vec for m in motions]))
    square = fem.form((field**2 + ufl.grad(field) ** 2) * ufl.dx)

    def norm(values: np.ndarray) -> float:
        field.x.array[:] = values
        return V.mesh.comm.allreduce(fem.assemble_scalar(square)) ** 0.5

    errors, effectivities, points = [], [], rom.parameters.sample(5, seed=1)
    for row in zip(*points.values(), strict=True):
        point = dict(zip(points, row, strict=True))
        for constant, parameter in parameters.items():
            constant.value = point[parameter.name]
        truth = linear.solve().x.array
        error = norm(truth - rom.reconstruct(point).x.array)
        errors.append(error / norm(truth))
        effectivities.append(float(rom.solve(point).error) / error)
    return errors, effectivities


def run(name: str, cells: int, tol: float, check: str = "none", ranks: int = 1) -> dict:
    figures = in_new_process(__file__, "--once", name, cells, tol, check, ranks=ranks)
    print(
        f"\n{name}({cells}) to {tol:g} on {ranks} rank(s): {figures['cpu']:.1f} CPU s, "
        f"{figures['wall']:.1f} s by the clock after {figures['from_forms']:.0f} s for the "
        f"problem, {figures['bytes'] / 1e9:.2f} GB at the peak\n{figures['report']}"
    )
    if ratios := figures.get("effectivities"):
        print(
            f"  at {len(ratios)} new points, by {check}: worst error {max(figures['errors']):.2g}, "
            f"estimate ÷ true error {min(ratios):.2f} to {max(ratios):.2f}"
        )
    sys.stdout.flush()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description="Reduce large 3D problems.")
    parser.add_argument("parts", nargs="*", choices=PARTS, help="default: all but million")
    parts = parser.parse_args().parts or PARTS[:-1]
    if "factors" in parts:
        run("bracket", 16, 1e-3, "validate")
        run("cube", 38, 1e-2, "validate")
    if "cube" in parts:
        run("cube", 60, 1e-2, "validate")
    if "ranks" in parts:
        one, two = (run("bracket", 24, 1e-3, ranks=ranks) for ranks in (1, 2))
        print(f"speed-up: {one['wall'] / two['wall']:.2f}")
    if "million" in parts:
        run("bracket", 48, 1e-3, "dolfinx", ranks=2)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--once", name, cells, tol, check]:
            reduce_once(name, int(cells), float(tol), check)
        case _:
            main()
