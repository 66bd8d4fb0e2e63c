"""Small problems in time, and references for them that share no code with the product."""

from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem, mesh

import fxprecond as fx


def stepped(matrix, drive, times, signals, start=None):
    """``z' = F z + G w``, with one exponential for each step. The states ``(times, states)``."""
    size, count = drive.shape
    whole = np.zeros((size + 2 * count, size + 2 * count))
    whole[:size, : size + count] = np.hstack([matrix, drive])
    whole[size:-count, -count:] = np.eye(count)
    exponential = cache(lambda step: scipy.linalg.expm(step * whole)[:size])
    states = [np.zeros(size) if start is None else start]
    for step, now, then in zip(np.diff(times), signals, signals[1:], strict=False):
        given = np.concatenate([states[-1], now, (then - now) / (step or 1)])
        states.append(exponential(float(f"{step:.13g}")) @ given)
    return np.array(states)


class Chain(NamedTuple):
    """Finite differences on a line: two materials, a drift, two loads and two sensors."""

    mass: np.ndarray
    left: np.ndarray
    right: np.ndarray
    drift: np.ndarray
    loads: np.ndarray
    sensors: np.ndarray

    def heat(self, **options):
        sparse = scipy.sparse.csr_array
        return fx.from_matrices(
            [("1", sparse(self.left)), ("k", sparse(self.right)), ("v", sparse(self.drift))],
            options.pop("rhs", None),
            [fx.Parameter("k", 0.1, 10, "log"), fx.Parameter("v", 0, 20), fx.Parameter("c", 1, 3)],
            time_derivatives={1: [("c", sparse(self.mass))]},
            inputs={"a": self.loads[:, 0], "b": [("k", self.loads[:, 1])]},
            outputs={"y": self.sensors},
            **options,
        )

    def heat_states(self, point, times, signals, start=None, load=0):
        mass, stiffness = point["c"] * self.mass, self.stiffness(point)
        loads = np.column_stack([self.loads * [1, point["k"]], load + np.zeros(len(mass))])
        system = np.linalg.solve(mass, np.hstack([-stiffness, loads]))
        signals = np.column_stack([signals, np.ones(len(times))])
        return stepped(system[:, :-3], system[:, -3:], times, signals, start)

    def stiffness(self, point):
        return self.left + point["k"] * self.right + point.get("v", 0) * self.drift

    def string(self, **options):
        """With a dashpot at one place, so that the damping is not proportional."""
        return fx.from_matrices(
            [("1", self.left), ("k", self.right)],
            None,
            [fx.Parameter("k", 0.5, 2), fx.Parameter("d", 0.01, 1, "log")],
            time_derivatives={1: [("d", self.dashpot), ("0.001", self.left)], 2: self.mass},
            inputs={"a": self.loads[:, 0]},
            outputs={"y": self.sensors},
            **options,
        )

    @property
    def dashpot(self):
        return np.diag(10.0 * (np.arange(len(self.mass)) == len(self.mass) // 3))

    def string_states(self, point, times, signal, start=None):
        size, damping = len(self.mass), point["d"] * self.dashpot + 0.001 * self.left
        lower = np.hstack([-self.stiffness(point), -damping, self.loads[:, :1]])
        system = np.vstack([np.eye(size, 2 * size + 1, size), np.linalg.solve(self.mass, lower)])
        return stepped(system[:, :-1], system[:, -1:], times, signal[:, None], start)[:, :size]


def chain(size=60):
    x = np.arange(1, size + 1) / (size + 1)
    gradient = (np.eye(size + 1, size) - np.eye(size + 1, size, -1)) * (size + 1)
    left, right = np.split(gradient, [size // 2])
    bumps = np.exp(-200 * (x[:, None] - [0.2, 0.7, 0.5, 0.9]) ** 2)
    return Chain(
        np.diag(1 + x), left.T @ left, right.T @ right, gradient[:-1], bumps[:, :2], bumps[:, 2:].T
    )


class Rod:
    """The forms of a rod of unit length, in quadratic elements, with its left end held."""

    def __init__(self, cells=32):
        self.mesh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 2))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)[0]
        self.k, self.wall, self.source = (self.constant(1) for _ in range(3))
        self.a = self.k * ufl.inner(self.u.dx(0), self.v.dx(0)) * ufl.dx
        self.m = ufl.inner(self.u, self.v) * ufl.dx
        self.L = ufl.inner(self.source, self.v) * ufl.dx
        end = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.wall, end, self.V)]

    def constant(self, value):
        return fem.Constant(self.mesh, default_scalar_type(value))

    def problem(self, **options):
        given = {
            "a": self.a,
            "L": self.L,
            "bcs": self.bcs,
            "parameters": {self.k: fx.Parameter("k", 0.5, 2)},
            "outputs": {"mean": self.v * ufl.dx},
            "time_derivatives": {1: self.m},
            "inputs": {self.wall: "wall", self.source: "source"},
        }
        return fx.from_forms(**given | options)


#: The rod's modes are sin(WAVES x), and SHARES are their parts in the mean of the function 1.
WAVES = np.pi * (np.arange(2000) + 0.5)
SHARES = 2 / WAVES**2
