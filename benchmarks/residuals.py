"""Nonlinear problems of the size and shape that users bring, each as a script has it."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dot, grad, inner

import fxprecond as fx

WORLD = MPI.COMM_WORLD


@dataclass
class Script:
    """``easy`` is a point from which load steps start, where Newton's method needs them."""

    F: ufl.Form
    u: fem.Function
    bcs: list
    parameters: dict
    outputs: dict
    tol: float
    easy: dict = field(default_factory=dict)
    line_search: str = "bt"

    def problem(self) -> fx.Problem:
        return fx.from_residual(
            self.F, self.u, self.bcs, parameters=self.parameters, outputs=self.outputs
        )

    @cached_property
    def newton(self) -> NonlinearProblem:
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options |= {"snes_linesearch_type": self.line_search, "snes_max_it": 25}
        return NonlinearProblem(
            self.F, self.u, bcs=self.bcs, petsc_options_prefix="script_", petsc_options=options
        )

    def solves(self, point: dict, start=0.0, steps: int = 1) -> bool:
        """Whether ``NonlinearProblem`` gets there from ``start``, in that many load steps."""
        self.u.x.array[:] = start
        for share in np.arange(1, steps + 1) / steps:
            for constant, each in self.parameters.items():
                first, last = self.easy.get(each.name, point[each.name]), point[each.name]
                is_log = each.scale == "log"
                constant.value = (
                    first * (last / first) ** share if is_log else first + (last - first) * share
                )
            self.newton.solve()
            if self.newton.solver.getConvergedReason() <= 0:
                return False
        return True


def _start(domain, element):
    V = fem.functionspace(domain, element)
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def _constants(domain, count):
    return [fem.Constant(domain, 1.0) for _ in range(count)]


def _on_wall(x):
    return np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5)


def _walls(V):
    return [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, _on_wall), V)]


def reaction(cells=100):
    """Grepl, Maday, Nguyen and Patera's exponential reaction."""
    V, u, v, x = _start(mesh.create_unit_square(WORLD, cells, cells), ("Lagrange", 1))
    (a, b), dx = _constants(V.mesh, 2), ufl.dx(degree=2)
    source = 100 * ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])
    F = (dot(grad(u), grad(v)) + (a / b * (ufl.exp(b * u) - 1) - source) * v) * dx
    ranges = {a: fx.Parameter("a", 0.01, 10, "log"), b: fx.Parameter("b", 0.01, 10, "log")}
    return Script(F, u, _walls(V), ranges, {"mean": u * dx}, 1e-4)


def magnet(cells=72):
    """An iron yoke that saturates, around a coil."""
    V, u, v, x = _start(mesh.create_unit_square(WORLD, cells, cells), ("Lagrange", 1))
    (current, knee), dx = _constants(V.mesh, 2), ufl.dx(degree=1)

    def box(width, height, centre=0.5):
        inside = ufl.And(abs(x[0] - centre) < width, abs(x[1] - 0.5) < height)
        return ufl.conditional(inside, 1.0, 0.0)

    iron = box(1 / 3, 1 / 3) - box(1 / 6, 1 / 6) - box(1 / 12, 1 / 36, 0.75)
    coil, B4 = box(1 / 12, 1 / 12), dot(grad(u), grad(u)) ** 2
    reluctivity = 1 - 0.998 * iron + 0.998 * iron * B4 / (B4 + knee**4)
    F = (reluctivity * dot(grad(u), grad(v)) - current * coil * v) * dx
    ranges = {current: fx.Parameter("current", 0.3, 10, "log"), knee: fx.Parameter("knee", 2, 4)}
    return Script(F, u, _walls(V), ranges, {"linkage": coil * u * dx}, 2e-3, {"current": 0.3})


def rubber(cells=5):
    """A neo-Hookean cantilever that bends through about a radian."""
    shape, kind = [5 * cells, cells, cells], mesh.CellType.hexahedron
    domain = mesh.create_box(WORLD, [[0, 0, 0], [5, 1, 1]], shape, kind)
    V, u, v, _ = _start(domain, ("Lagrange", 1, (3,)))
    (lam, down, side), dx = _constants(domain, 3), ufl.dx(degree=2)
    stretch = ufl.variable(ufl.Identity(3) + grad(u))
    log = ufl.ln(ufl.det(stretch))
    psi = (inner(stretch, stretch) - 3) / 2 - log + lam / 2 * log**2
    F = (inner(ufl.diff(psi, stretch), grad(v)) + down * v[2] - side * v[1]) * dx
    root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    ranges = {
        lam: fx.Parameter("lam", 1, 5),
        down: fx.Parameter("down", 0.001, 0.012),
        side: fx.Parameter("side", 0, 0.004),
    }
    bcs, easy = [fem.dirichletbc(np.zeros(3), root, V)], {"down": 0, "side": 0}
    return Script(F, u, bcs, ranges, {"energy": psi * dx}, 1e-3, easy, line_search="none")


def lid(cells=24, profile=lambda x: 1 - (2 * x - 1) ** 8):
    """Navier-Stokes in a driven cavity, to a Reynolds number of 1,000."""
    parts = [basix.ufl.element("Lagrange", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W, w, z, _ = _start(
        mesh.create_unit_square(WORLD, cells, cells), basix.ufl.mixed_element(parts)
    )
    (u, p), (v, q), [nu], dx = ufl.split(w), ufl.split(z), _constants(W.mesh, 1), ufl.dx(degree=4)
    V, Q = W.sub(0).collapse()[0], W.sub(1).collapse()[0]
    moving = fem.Function(V)
    moving.interpolate(lambda x: [np.isclose(x[1], 1) * profile(x[0]), 0 * x[0]])
    walls = fem.locate_dofs_geometrical((W.sub(0), V), _on_wall)
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
    bcs = [
        fem.dirichletbc(moving, walls, W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]
    F = (nu * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    ranges = {nu: fx.Parameter("nu", 1e-3, 0.1, "log")}
    return Script(F, w, bcs, ranges, {"energy": dot(u, u) / 2 * dx}, 1e-3, {"nu": 0.1})


def bratu(cells=24):
    """``−Δu = λ eᵘ``, over a range that holds its fold."""
    V, u, v, _ = _start(mesh.create_unit_square(WORLD, cells, cells), ("Lagrange", 2))
    [lam] = _constants(V.mesh, 1)
    F = (dot(grad(u), grad(v)) - lam * ufl.exp(u) * v) * ufl.dx(degree=4)
    return Script(
        F, u, _walls(V), {lam: fx.Parameter("lam", 0.1, 7)}, {"top": fx.At([0.5, 0.5])}, 1e-5
    )


def diffusion(cells=100):
    """``−div((1 + c u²) grad u) = x sin y``, with u = 1 on one side, as in pyMOR's demo."""
    V, u, v, x = _start(mesh.create_unit_square(WORLD, cells, cells), ("Lagrange", 1))
    [c] = _constants(V.mesh, 1)
    F = ((1 + c * u**2) * dot(grad(u), grad(v)) - x[0] * ufl.sin(x[1]) * v) * ufl.dx
    side = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
    return Script(F, u, [side], {c: fx.Parameter("c", 0.01, 1000, "log")}, {}, 1e-4)


def bar(cells=10):
    """NAFEMS T2: a bar that is held hot at one end, and radiates from the other."""
    V, T, v, _ = _start(mesh.create_interval(WORLD, cells, [0, 0.1]), ("Lagrange", 1))
    emissivity, hot = _constants(V.mesh, 2)
    F = 55.6 * T.dx(0) * v.dx(0) * ufl.dx + emissivity * 5.67e-8 * (T**4 - 300.0**4) * v * ufl.ds
    held = fem.dirichletbc(hot, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    ranges = {emissivity: fx.Parameter("emissivity", 0.2, 1), hot: fx.Parameter("hot", 600, 1400)}
    return Script(F, T, [held], ranges, {"end": fx.At(0.1)}, 1e-4)
