"""Time loops of the size and shape that users bring, each with its script's own run."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import dot, grad, inner

import fxprecond as fx

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = LU | {"snes_linesearch_type": "none", "snes_rtol": 1e-9, "snes_atol": 1e-12}


@dataclass
class Loop:
    """A script: ``forms`` is ``(F,)`` or ``(a, L)``, and ``options`` are the lines that it adds."""

    forms: tuple
    u: fem.Function
    bcs: list
    options: dict
    duration: float
    max_frequency: float | None = None
    begin: Any = None  # sets the start, once the parameters have their values
    _solver: Any = field(default=None, repr=False)

    def __post_init__(self):
        self._states = self.options["previous"]
        self._start = {key: key.x.array.copy() for key in (self.u, *self._states)}

    @property
    def times(self):
        step = float(self.options["step"])
        return step * np.arange(round(self.duration / step) + 1)

    def middle(self):
        """A point, and signals that swing through their ranges."""
        wave = (1 + np.sin(np.pi * (self.max_frequency or 0) * self.times)) / 2
        inputs, parameters = self.options.get("inputs", {}), self.options["parameters"]
        return (
            {x.name: (x.low + x.high) / 2 for x in parameters.values()},
            {x.name: x.low + (x.high - x.low) * wave for x in inputs.values()},
        )

    def problem(self):
        self._reset()
        if len(self.forms) == 2:
            return fx.from_forms(*self.forms, self.bcs, **self.options)
        return fx.from_residual(*self.forms, self.u, self.bcs, **self.options)

    def reduce(self, problem, tol=1e-2, **more):
        return fx.reduce(
            problem, tol, duration=self.duration, max_frequency=self.max_frequency, **more
        )

    def _reset(self):
        for function, values in self._start.items():
            function.x.array[:] = values

    def _made(self):
        common = {"bcs": self.bcs, "petsc_options_prefix": f"loop{id(self)}_"}
        if len(self.forms) == 2:
            solver = LinearProblem(*self.forms, u=self.u, petsc_options=LU, **common)
        else:
            options = NEWTON | {"snes_error_if_not_converged": True}
            solver = NonlinearProblem(*self.forms, self.u, petsc_options=options, **common)
        return solver, {
            key: value
            if isinstance(value, fem.Function)
            else fem.Expression(value, key.function_space.element.interpolation_points)
            for key, value in self._states.items()
        }

    def run(self, point, signals=None):
        """The solution after each step, by DOLFINx alone."""
        self._solver = self._solver or self._made()
        (solver, values), options = self._solver, self.options
        for constant, parameter in options["parameters"].items():
            constant.value = point[parameter.name]
        self._reset()
        if self.begin:
            self.begin()
        new = {key: key.copy() for key in self._states}
        for step, time in enumerate(self.times[1:], 1):
            if "time" in options:
                options["time"].value = time
            for constant, parameter in options.get("inputs", {}).items():
                constant.value = signals[parameter.name][step]
            solver.solve()
            yield self.u
            for key, function in new.items():
                if isinstance(values[key], fem.Function):
                    function.x.array[:] = values[key].x.array
                else:
                    function.interpolate(values[key])
            for key, function in new.items():
                key.x.array[:] = function.x.array


def constants(domain, count):
    return [fem.Constant(domain, 1.0) for _ in range(count)]


def weld(cells=30, steps=60):
    """A torch that moves over a plate which radiates, and conducts better when hot."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells])
    V, x, dx = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain), ufl.dx(degree=2)
    u, old, v, dt = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(domain, 1 / steps),
    )
    t, power, speed, k = constants(domain, 4)
    torch = power * ufl.exp(-((x[0] - 0.3 - speed * t) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    F = ((u - old) / dt + 0.2 * ((1 + u) ** 4 - 1) - torch) * v * dx
    F += k * (1 + u) * dot(grad(u), grad(v)) * dx
    parameters = {
        power: fx.Parameter("power", 5, 20),
        speed: fx.Parameter("speed", 0.7, 1.4),
        k: fx.Parameter("k", 0.02, 0.08),
    }
    options = {"previous": {old: u}, "step": dt, "time": t, "outputs": {"heat": u * dx}}
    return Loop((F,), u, [], options | {"parameters": parameters}, 1)


def stirred(cells=16, steps=60):
    """A fluid in a box, stirred from rest by a force that swings. The mass is singular."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    V, Q = W.sub(0).collapse()[0], W.sub(1).collapse()[0]
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(
        (W.sub(0), V), 1, mesh.exterior_facet_indices(domain.topology)
    )
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
    bcs = [
        fem.dirichletbc(fem.Function(V), walls, W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]
    w, old, x, dx = (
        fem.Function(W),
        fem.Function(W),
        ufl.SpatialCoordinate(domain),
        ufl.dx(degree=4),
    )
    (u, p), (v, q), dt = ufl.split(w), ufl.TestFunctions(W), 3 / steps
    t, nu, force, rate = constants(domain, 4)
    push = force * ufl.sin(rate * t) * ufl.exp(-40 * ((x[0] - 0.5) ** 2 + (x[1] - 0.7) ** 2))
    F = (dot((u - ufl.split(old)[0]) / dt + grad(u) * u, v) - push * v[0]) * dx
    F += (nu * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    parameters = {
        nu: fx.Parameter("nu", 0.005, 0.05, scale="log"),
        force: fx.Parameter("force", 1, 5),
        rate: fx.Parameter("rate", 1, 3),
    }
    options = {
        "previous": {old: w},
        "step": dt,
        "time": t,
        "outputs": {"energy": dot(u, u) / 2 * dx},
    }
    return Loop((F,), w, bcs, options | {"parameters": parameters}, 3)


def burgers(cells=400, steps=100):
    """Viscous Burgers by two-step differences. The inflow is an input, and the start is a pulse."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V, x, dt = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)[0], 2 / steps
    u, old, older, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    nu, width, inflow = constants(domain, 3)
    F = (((3 * u - 4 * old + older) / (2 * dt) + u * u.dx(0)) * v + nu * u.dx(0) * v.dx(0)) * ufl.dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    pulse = 0.5 + 0.5 * ufl.exp(-(((x - 0.3) / width) ** 2))
    options = {
        "parameters": {
            nu: fx.Parameter("nu", 0.02, 0.1, "log"),
            width: fx.Parameter("width", 0.1, 0.2),
        },
        "previous": {old: u, older: old},
        "step": dt,
        "inputs": {inflow: fx.Parameter("inflow", 0.2, 1.2)},
        "initial": pulse,
        "outputs": {"outflow": fx.At([1.0]), "energy": u**2 / 2 * ufl.dx},
    }

    def begin():
        for function in (u, old, older):
            function.interpolate(lambda x: 0.5 + 0.5 * np.exp(-(((x[0] - 0.3) / width.value) ** 2)))

    return Loop((F,), u, [fem.dirichletbc(inflow, left, V)], options, 2, 2, begin)


def beam(cells=4, steps=100):
    """A cantilever in plane stress by Newmark's method, under a force at its tip."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.1]], [10 * cells, cells])
    V, x = fem.functionspace(domain, ("P", 2, (2,))), ufl.SpatialCoordinate(domain)
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 4 / steps)
    new, old, speed, acceleration = (fem.Function(V) for _ in range(4))
    young, damping, force = constants(domain, 3)

    def rates(u):
        a = (u - old - dt * speed) / (0.25 * dt**2) - acceleration
        return speed + dt * (acceleration + a) / 2, a

    strain = ufl.sym(grad(u))
    stress = young / 1.3 * (strain + 0.3 / 0.7 * ufl.tr(strain) * ufl.Identity(2))
    F = (dot(rates(u)[1] + damping * rates(u)[0], v) + inner(stress, grad(v))) * ufl.dx
    F -= force * ufl.conditional(x[0] > 0.999, 1, 0) * v[1] * ufl.ds
    root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    options = {
        "parameters": {
            young: fx.Parameter("young", 2e3, 6e3),
            damping: fx.Parameter("damping", 0.05, 0.5),
        },
        "previous": dict(zip((old, speed, acceleration), (new, *rates(new)), strict=True)),
        "step": dt,
        "inputs": {force: fx.Parameter("force", -1, 1)},
        "outputs": {"tip": fx.At([1, 0.05], new[1]), "speed": fx.At([1, 0.05], rates(new)[0][1])},
    }
    return Loop(ufl.system(F), new, [fem.dirichletbc(np.zeros(2), root, V)], options, 4, 3)
