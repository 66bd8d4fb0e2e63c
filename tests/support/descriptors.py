"""Systems ``E x' + A x = B w`` that are not definite, and truths that share no code with ours."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import fxprecond as fx


def radau(mass, operator, loads, times, signals, parts=4, start=None):
    """The states ``(times, unknowns)`` by Radau IIA of order 5, in ``parts`` of each even step."""
    root, step = np.sqrt(6), (times[1] - times[0]) / parts
    nodes = np.array([(4 - root) / 10, (4 + root) / 10, 1])
    powers = nodes[:, None] ** np.arange(3)
    inverse = np.linalg.inv(powers * nodes[:, None] / np.arange(1, 4) @ np.linalg.inv(powers))
    whole = sp.csc_array(sp.kron(inverse / step, mass) + sp.kron(np.eye(3), operator))
    rows = 1 / abs(whole).max(axis=1).toarray().ravel()
    solve = scipy.sparse.linalg.factorized(sp.csc_array(sp.diags_array(rows) @ whole))
    states = [state := np.zeros(mass.shape[0]) if start is None else start]
    for now, then in zip(signals, signals[1:], strict=False):
        for part in range(parts):
            stages = now + np.outer((part + nodes) / parts, then - now)
            load = np.outer(inverse.sum(axis=1) / step, mass @ state) + stages @ loads.T
            state = solve(rows * load.ravel())[-len(state) :]
        states.append(state)
    return np.array(states)


@dataclass
class Descriptor:
    """With the operator ``fixed + k varied``. ``fields`` flag the unknowns of each field."""

    mass: sp.csr_array
    fixed: sp.csr_array
    varied: sp.csr_array
    loads: np.ndarray
    parameter: fx.Parameter
    fields: list
    duration: float
    max_frequency: float
    options: dict = field(default_factory=dict)

    def problem(self, **options):
        return fx.from_matrices(
            [("1", self.fixed), ("k", self.varied)],
            None,
            [self.parameter],
            time_derivatives={1: self.mass},
            inputs={"w": self.loads},
            **self.options | options,
        )

    @property
    def band(self):
        return {"duration": self.duration, "max_frequency": self.max_frequency}

    def states(self, k, times, signal, parts=4, start=None):
        operator = self.fixed + k * self.varied
        return radau(self.mass, operator, self.loads[:, None], times, signal[:, None], parts, start)

    def signal(self, times, random):
        """A few tones within the band, which set in smoothly."""
        cycles = self.max_frequency * random.uniform(0, 0.7, (4, 1)) * times + random.random((4, 1))
        onset = np.minimum(times * self.max_frequency / 3, 1)
        return np.sin(np.pi / 2 * onset) ** 4 * np.sin(2 * np.pi * cycles).sum(axis=0)


def _slope(cells):
    """From the values between the cells to the differences across them."""
    return sp.csr_array(sp.eye_array(cells, cells - 1) - sp.eye_array(cells, cells - 1, k=-1))


def _blocks(*rows):
    return sp.csr_array(sp.block_array(rows))


def _diagonal(*parts):
    return sp.csr_array(sp.block_diag(parts))


def _split(*counts):
    labels = np.repeat(np.arange(len(counts)), counts)
    return [labels == label for label in range(len(counts))]


def stokes(cells=8):
    """On a staggered grid, in a box that is stirred off centre. One pressure is held at 0."""
    d, eye, inner = cells * _slope(cells), sp.eye_array(cells), sp.eye_array(cells - 1)
    walls = d @ d.T + sp.diags_array(2.0 * cells**2 * np.isin(np.arange(cells), [0, cells - 1]))
    viscous = _diagonal(sp.kronsum(walls, d.T @ d), sp.kronsum(d.T @ d, walls))
    divergence = _blocks([sp.kron(d, eye), sp.kron(eye, d)])[1:]
    pressures, velocities = divergence.shape
    x, y = np.arange(1, cells)[:, None] / cells, (np.arange(cells) + 0.5) / cells
    force = np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.7) ** 2)).ravel()
    nothing = sp.csr_array((pressures, pressures))
    return Descriptor(
        _diagonal(sp.kron(inner, eye), sp.kron(eye, inner), nothing),
        _blocks([None, -divergence.T], [-divergence, None]),
        _diagonal(viscous, nothing),
        np.pad(force, (0, len(force) + pressures)),
        fx.Parameter("k", 0.01, 1, "log"),
        _split(velocities, pressures),
        duration=2,
        max_frequency=4,
    )


def ladder(sections=30, *, across=False):
    """Modified nodal analysis in SI units. A capacitor ``across`` the source makes the index 2."""
    nodes, random = 2 * sections + 1, np.random.default_rng(0)
    resistors, coils = _slope(nodes)[:, ::2], _slope(nodes)[:, 1::2]
    branches = _blocks([coils, -sp.eye_array(nodes, 1)])
    capacities = 1e-9 * random.uniform(0.5, 2, nodes) * (np.arange(nodes) % 2 == 0)
    capacities[0] *= across
    load, currents = sp.diags_array(0.02 * (np.arange(nodes) == nodes - 1)), sections + 1
    return Descriptor(
        sp.csr_array(sp.diags_array(np.concatenate([capacities, np.full(sections, 1e-6), [0]]))),
        _blocks([load, branches], [-branches.T, None]),
        _diagonal(resistors @ resistors.T, sp.csr_array((currents, currents))),
        np.eye(nodes + currents)[-1],
        fx.Parameter("k", 0.1, 1, "log"),
        _split(nodes, currents),
        duration=5e-6,
        max_frequency=2e6,
    )


def biot(cells=60):
    """A column of soil 10 m deep in SI units, under a load on its drained top."""
    size, stiffness = 10 / cells, np.geomspace(3e6, 3e7, cells)
    strain = sp.csr_array(sp.eye_array(cells) - sp.eye_array(cells, k=1))
    drainage = sp.csr_array(strain @ strain.T)[::-1, ::-1] / size
    nothing = sp.csr_array((cells, cells))
    return Descriptor(
        _blocks([nothing, None], [strain, 1e-10 * size * sp.eye_array(cells)]),
        _blocks([strain.T @ sp.diags_array(stiffness / size) @ strain, -strain.T], [None, nothing]),
        _diagonal(nothing, drainage),
        -1e4 * np.eye(2 * cells)[0],
        fx.Parameter("k", 1e-11, 1e-9, "log"),
        _split(cells, cells),
        duration=1e5,
        max_frequency=1e-4,
    )


def vibration(masses=60, *, solved=False, damping=1e-3):
    """A chain as ``[x; x']``, with unequal masses that are ``solved`` for or not."""
    eye, nothing = sp.eye_array(masses), sp.csr_array((masses, masses))
    left, right = np.split(masses * _slope(masses + 1).toarray(), [masses // 2])
    mass = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, masses))
    inverse = mass.power(-1) if solved else eye
    left, right = (sp.csr_array(inverse @ part.T @ part) for part in (left, right))
    force = inverse @ np.exp(-200 * (np.linspace(0, 1, masses) - 0.3) ** 2)
    return Descriptor(
        _diagonal(eye, inverse @ mass),
        _blocks([None, -eye], [left, 0.1 * inverse @ mass + damping * (left + right)]),
        _blocks([None, nothing], [right, None]),
        np.pad(force, (masses, 0)),
        fx.Parameter("k", 0.5, 2),
        _split(masses, masses),
        duration=10,
        max_frequency=2,
    )


def fields_in(run, times):
    """``(times, unknowns)`` on every rank, from a run of a problem from matrices."""
    vectors = [run.reconstruct(time) for time in times]
    owned = np.array([vector.array.real for vector in vectors])
    return np.hstack(vectors[0].comm.tompi4py().allgather(owned))


def peak(states):
    return scipy.linalg.norm(states, axis=1).max()
