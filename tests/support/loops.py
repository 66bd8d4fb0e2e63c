"""Time loops as scripts write them, and those scripts' own runs."""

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
        previous = self.options["previous"]
        self._states = {key: previous[key] for key in previous if isinstance(key, fem.Function)}
        self._delayed = {key: previous[key] for key in previous if isinstance(key, fem.Constant)}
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

    def problem(self, **more):
        self._reset()
        if len(self.forms) == 2:
            return fx.from_forms(*self.forms, self.bcs, **self.options | more)
        return fx.from_residual(*self.forms, self.u, self.bcs, **self.options | more)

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
        moving = self._states | self.options.get("boundary_values", {})
        return solver, {
            key: value
            if isinstance(value, fem.Function)
            else fem.Expression(value, key.function_space.element.interpolation_points)
            for key, value in moving.items()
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
        for step, time in enumerate(self.times):
            for constant, source in self._delayed.items():
                constant.value = source.value
            if "time" in options:
                options["time"].value = time
            for constant, parameter in options.get("inputs", {}).items():
                constant.value = signals[parameter.name][step]
            if not step:
                continue
            for function in options.get("boundary_values", {}):
                function.interpolate(values[function])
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


def rod(cells, element=("P", 1)):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(domain, element)
    return domain, V, ufl.SpatialCoordinate(domain)[0]


def quench(cells=24, steps=20):
    """A wall with latent heat, in kelvin, that radiates and is cooled by a varying film."""
    domain, V, x = rod(cells)
    u, old, v, dt = fem.Function(V), fem.Function(V), ufl.TestFunction(V), 2 / steps
    old.x.array[:] = u.x.array[:] = 1100
    (k, film), dx = constants(domain, 2), ufl.dx(degree=2)

    def enthalpy(u):
        return u + 40 * ufl.tanh((u - 900) / 80)

    loss = x * (film * (u - 300) + 1e-10 * u**4)
    F = ((enthalpy(u) - enthalpy(old)) / dt * v + k * u.dx(0) * v.dx(0)) * dx + loss * v * ufl.ds
    options = {
        "parameters": {k: fx.Parameter("k", 0.3, 1)},
        "previous": {old: u},
        "step": dt,
        "inputs": {film: fx.Parameter("film", 0.1, 1)},
        "outputs": {"core": fx.At([0.0]), "loss": loss * ufl.ds},
    }
    return Loop((F,), u, [], options, 2, 1)


def trapezoid(cells=24, steps=20):
    """Crank and Nicolson's scheme, with a source that moves and an end that follows the time."""
    domain, V, x = rod(cells)
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), 1 / steps
    new, old, end = (fem.Function(V) for _ in range(3))
    k, t, t_old = constants(domain, 3)
    source = sum(ufl.exp(-20 * (x - time) ** 2) for time in (t, t_old)) / 2
    F = ((u - old) / dt - source) * v * ufl.dx(degree=2) + k * (u + old).dx(0) * v.dx(0) * ufl.dx
    options = {
        "parameters": {k: fx.Parameter("k", 0.05, 0.2)},
        "previous": {old: new, t_old: t},
        "step": dt,
        "time": t,
        "boundary_values": {end: ufl.sin(3 * t * (1 + x)) / 4},
        "outputs": {"mean": new * ufl.dx},
    }
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    return Loop(ufl.system(F), new, [fem.dirichletbc(end, ends)], options, 1)


def string(cells=24, steps=15):
    """A plucked string on a bed that stiffens, by the generalized-α method."""
    domain, V, _ = rod(cells)
    u, old, speed, acceleration = (fem.Function(V) for _ in range(4))
    v, dt, [tension] = ufl.TestFunction(V), 1.5 / steps, constants(domain, 1)
    old.interpolate(lambda x: np.sin(np.pi * x[0] ** 2))
    alpha_m, alpha_f = 0.2, 0.4
    gamma = 0.5 + alpha_f - alpha_m
    beta = (gamma + 0.5) ** 2 / 4
    a = (u - old - dt * speed) / (beta * dt**2) - (0.5 / beta - 1) * acceleration
    w, inertia = (1 - alpha_f) * u + alpha_f * old, (1 - alpha_m) * a + alpha_m * acceleration
    F = ((inertia + 10 * w**3) * v + tension * w.dx(0) * v.dx(0)) * ufl.dx
    options = {
        "parameters": {tension: fx.Parameter("tension", 1, 2)},
        "previous": {
            old: u,
            speed: speed + dt * ((1 - gamma) * acceleration + gamma * a),
            acceleration: a,
        },
        "step": dt,
        "outputs": {"middle": fx.At([0.5])},
    }
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    return Loop((F,), u, [fem.dirichletbc(0.0, ends, V)], options, 1.5)


def channel(cells=3, steps=12):
    """Flow from a jet whose speed is an input. Convection is semi-implicit, so steps are linear."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells])
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W, x = (
        fem.functionspace(domain, basix.ufl.mixed_element(elements)),
        ufl.SpatialCoordinate(domain),
    )
    V, (nu, speed), dt = W.sub(0).collapse()[0], constants(domain, 2), 2 / steps
    w, old, jet = fem.Function(W), fem.Function(W), fem.Function(V)
    (u, p), (v, q), wind = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.split(old)[0]
    F = dot((u - wind) / dt + grad(u) * wind, v) + nu * inner(grad(u), grad(v))
    F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
    walls = fem.locate_dofs_geometrical(
        (W.sub(0), V), lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)
    )
    options = {
        "parameters": {nu: fx.Parameter("nu", 0.05, 0.1)},
        "previous": {old: w},
        "step": dt,
        "inputs": {speed: fx.Parameter("speed", 0, 1)},
        "boundary_values": {jet: ufl.as_vector([6 * speed * x[1] ** 2 * (1 - x[1]), 0])},
        "outputs": {"pressure": fx.At([0.2, 0.7], ufl.split(w)[1])},
    }
    return Loop(ufl.system(F), w, [fem.dirichletbc(jet, walls, W.sub(0))], options, 2, 1)


def flame(cells=40, steps=20):
    """Kuramoto and Sivashinsky's chaotic front, on a length of 40, as two equations."""
    element = basix.ufl.element("P", "interval", 1)
    domain, W, _ = rod(cells, basix.ufl.mixed_element([element, element]))
    w, old, [nu] = fem.Function(W), fem.Function(W), constants(domain, 1)
    old.sub(0).interpolate(lambda x: np.sin(7 * np.pi * x[0]) + np.sin(4 * np.pi * x[0]))
    (u, bend), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = ((u - ufl.split(old)[0]) / 0.5 + u * u.dx(0) / 40 + bend) * v + bend * q
    F = (F + (u.dx(0) * q.dx(0) - nu * bend.dx(0) * v.dx(0)) / 40**2) * ufl.dx
    domain.topology.create_connectivity(0, 1)
    ends = mesh.exterior_facet_indices(domain.topology)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(k), 0, ends), W.sub(k))
        for k in (0, 1)
    ]
    options = {"parameters": {nu: fx.Parameter("nu", 0.9, 1)}, "previous": {old: w}, "step": 0.5}
    return Loop((F,), w, bcs, options, steps / 2)


def wave(cells=24, steps=20):
    """An undamped rod in its displacement and its velocity, by the midpoint rule."""
    element = basix.ufl.element("P", "interval", 1)
    domain, W, x = rod(cells, basix.ufl.mixed_element([element, element]))
    w, old, (taper, force), dt = fem.Function(W), fem.Function(W), constants(domain, 2), 4 / steps
    (u, v), (u_old, v_old), (p, q) = ufl.TrialFunctions(W), ufl.split(old), ufl.TestFunctions(W)
    F = ((u - u_old) / dt - (v + v_old) / 2) * p + ((v - v_old) / dt - force * x**4) * q
    F = (F + (1 + taper * x) * (u + u_old).dx(0) / 2 * q.dx(0)) * ufl.dx
    options = {
        "parameters": {taper: fx.Parameter("taper", 0, 3)},
        "previous": {old: w},
        "step": dt,
        "inputs": {force: fx.Parameter("force", -1, 1)},
        "outputs": {"speed": fx.At([1.0], ufl.split(w)[1])},
    }
    return Loop(ufl.system(F), w, [], options, 4, 2)


def soil(cells=24, steps=10):
    """A column that consolidates under a varying load: Biot's equations, in SI units."""
    elements = [basix.ufl.element("P", "interval", degree) for degree in (2, 1)]
    domain, W, x = rod(cells, basix.ufl.mixed_element(elements))
    w, old, (E, k, load), dt = fem.Function(W), fem.Function(W), constants(domain, 3), 1e4 / steps
    (u, p), (v, q), (u_old, p_old) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.split(old)
    F = ((E + 2e7 * x) * u.dx(0) - p) * v.dx(0) + k * p.dx(0) * q.dx(0)
    F = (F + ((u - u_old).dx(0) + 1e-10 * (p - p_old)) / dt * q) * ufl.dx + load * v * ufl.ds
    ends = (mesh.locate_entities(domain, 0, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1))
    domain.topology.create_connectivity(0, 1)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(at), 0, end), W.sub(at))
        for at, end in enumerate(ends)
    ]
    options = {
        "parameters": {E: fx.Parameter("E", 5e6, 4e7), k: fx.Parameter("k", 1e-12, 1e-11, "log")},
        "previous": {old: w},
        "step": dt,
        "inputs": {load: fx.Parameter("load", 0, 1e5)},
        "outputs": {"settlement": fx.At([1.0], ufl.split(w)[0])},
    }
    return Loop(ufl.system(F), w, bcs, options, 1e4, 3e-4)
