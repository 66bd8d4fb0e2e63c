"""Small random systems in time and rough signals, with their solutions as sums over modes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import fxprecond as fx

DURATION = 2.0


@dataclass(frozen=True)
class System:
    """``Σ_d matrices[d] x^(d) = load w``, with the operator ``matrices[0] + k varied``.

    The product gets it in other units: ``rows`` scale the equations, and its unknowns are
    ``units * x``. The truth is found in these.
    """

    matrices: list
    varied: np.ndarray
    load: np.ndarray
    start: np.ndarray | None = None
    rows: np.ndarray | float = 1.0
    units: np.ndarray | float = 1.0
    constraints: int = 0  # the last unknowns are their multipliers

    def problem(self):
        def given(matrix):
            return sp.csr_array((self.rows * (matrix / self.units).T).T)

        return fx.from_matrices(
            [("1", given(self.matrices[0])), ("k", given(self.varied))],
            None,
            [fx.Parameter("k", 0.5, 2)],
            time_derivatives={d: given(m) for d, m in enumerate(self.matrices) if d and m.any()},
            inputs={"w": self.rows * self.load},
            initial=None if self.start is None else self.units * self.start,
        )

    def states(self, k, times, signal):
        """``(times, unknowns)``."""
        operator, (*_, mass), load = self.matrices[0] + k * self.varied, self.matrices, self.load
        start = 0 * load if self.start is None else self.start
        if len(self.matrices) == 3:
            eye = np.eye(len(mass))
            operator = np.block([[0 * eye, -eye], [operator, self.matrices[1]]])
            mass = scipy.linalg.block_diag(eye, mass)
            load, start = np.append(0 * load, load), np.append(start, 0 * start)
        # The motion stays in the span of ``moving``. The other unknowns follow it and the signal.
        slow, moving, direct = mass.any(axis=1), np.eye(len(mass)), 0 * load
        if self.constraints:
            moving = moving[:, slow] @ scipy.linalg.null_space(operator[~slow][:, slow])
        elif not slow.all():
            inverse = np.linalg.inv(operator[~slow][:, ~slow])
            moving[~slow], direct[~slow] = -inverse @ operator[~slow], inverse @ load[~slow]
            moving = moving[:, slow]
        tests = moving * slow[:, None]
        E, A, b = (
            tests.T @ x for x in (mass @ moving, operator @ moving, load - operator @ direct)
        )
        y = _by_modes(E, A, b, tests.T @ start, times, signal)
        states = y @ moving.T + np.outer(signal, direct)
        if self.constraints:
            slopes = np.linalg.solve(E, np.outer(b, signal) - A @ y.T)
            forces = np.outer(load, signal) - operator @ states.T - mass @ moving @ slopes
            states[:, ~slow] = np.linalg.lstsq(operator[slow][:, ~slow], forces[slow])[0].T
        return self.units * states[:, : len(self.load)]


def _by_modes(mass, operator, load, start, times, signal):
    """Each mode obeys ``τ z' + z = g w``. Round-off spoils only the τ that are too small to see."""
    lags, modes = np.linalg.eig(np.linalg.solve(operator, mass))
    lags = abs(lags.real) + 1j * lags.imag + 1e-30
    gains, z = np.linalg.solve(modes, np.column_stack([np.linalg.solve(operator, load), start])).T
    course = [z]
    for step, now, then in zip(np.diff(times), signal, signal[1:], strict=False):
        if step:
            gone = -np.expm1(-step / lags)
            z = z + gone * (gains * now - z) + gains * (then - now) * (1 - gone * lags / step)
        course.append(z)
    return (np.array(course) @ modes.T).real


def _rod(random, size):
    """Uneven masses and springs, of which k scales those in a part; and a load at one place."""
    slope = size * (np.eye(size + 1, size) - np.eye(size + 1, size, -1))
    springs = slope * np.exp(random.normal(0, 0.3, (size + 1, 1)))
    left, right = np.split(springs, [random.integers(size // 4, 3 * size // 4)])
    distances = np.arange(size) - random.integers(size)
    load = np.exp(-((distances / random.choice([0.1, 3])) ** 2))
    return System([left.T @ left, np.diag(random.uniform(0.5, 2, size))], right.T @ right, load)


def stiff(random, size):
    """Heat, with a few masses of down to 1e-14."""
    rod, light = _rod(random, size), random.random(size) < 0.1
    masses = rod.matrices[1] * 10 ** (-random.uniform(0, 14, size) * light)
    return replace(rod, matrices=[rod.matrices[0], 10 * masses])


def badly_scaled(random, size):
    """A drift, in two parts whose equations and unknowns have units of their own."""
    rod, part = _rod(random, size), np.arange(size) < random.integers(1, size)
    drift = random.uniform(0, 10) * size * (np.eye(size) - np.eye(size, k=-1))
    rows, units = 10 ** (random.uniform(-6, 6, (2, 1)) * part)
    matrices = [rod.matrices[0] + drift, 10 * rod.matrices[1]]
    return replace(rod, matrices=matrices, rows=rows, units=units)


def undamped(random, size):
    rod = _rod(random, size)
    return replace(rod, matrices=[rod.matrices[0], 0 * rod.varied, rod.matrices[1]])


def first_order(random, size):
    """Lightly damped vibration, as ``[x; x']``."""
    rod = _rod(random, size // 2)
    (stiffness, mass), eye = rod.matrices, np.eye(size // 2)
    damping = 10 ** random.uniform(-5, -3) * stiffness
    return System(
        [np.block([[0 * eye, -eye], [stiffness, damping]]), scipy.linalg.block_diag(eye, mass)],
        np.kron([[0, 0], [1, 0]], rod.varied),
        np.append(0 * rod.load, rod.load),
    )


def index_1(random, size):
    """A third of the unknowns have no mass."""
    rod = _rod(random, size)
    masses = 10 * rod.matrices[1] * (random.random(size) < 2 / 3)
    return replace(rod, matrices=[rod.matrices[0], masses])


def index_2(random, size):
    """Pairs of unknowns are tied together by multipliers."""
    count = size // 8
    rod, places = _rod(random, size - count), random.permutation(size - count)
    ties = size * np.subtract(*np.eye(size - count)[places[: 2 * count].reshape(2, -1)])
    operator = np.block([[rod.matrices[0], ties.T], [ties, np.zeros((count, count))]])
    mass, varied, load = (
        np.pad(x, (0, count)) for x in (10 * rod.matrices[1], rod.varied, rod.load)
    )
    return System([operator, mass], varied, load, constraints=count)


KINDS = stiff, badly_scaled, undamped, first_order, index_1, index_2


def with_rough_start(system, random):
    """A plateau with sharp sides, which meets any constraints."""
    size, slow = len(system.load), system.matrices[-1].any(axis=1)
    start = 0.01 * (abs(np.arange(size) - random.integers(size // 2)) < size / 8) * slow
    if system.constraints:
        ties = system.matrices[0][~slow]
        start -= np.linalg.pinv(ties) @ ties @ start
    return replace(system, start=start)


def signals(random, max_frequency):
    """By name, some times and the samples at them."""

    def tone(times):
        cycles = random.uniform(0.2, 1) * max_frequency * times
        return times, np.sin(np.pi * times / DURATION) ** 2 * np.sin(2 * np.pi * cycles)

    def anywhere(count):
        return np.concatenate([[0], np.sort(random.uniform(0, DURATION, count)), [DURATION]])

    even, edges = np.linspace(0, DURATION, 81), anywhere(3)[1:-1]
    times = np.sort(np.concatenate([even, edges, edges]))
    levels = random.normal(size=4)[np.append(0, np.cumsum(np.diff(times) == 0))]
    return {
        "jumps": (times, levels),
        "uneven": tone(anywhere(80)),
        "coarse": tone(
            np.linspace(0, DURATION, int(random.uniform(3, 8) * DURATION * max_frequency))
        ),
        "few": (anywhere(4), random.normal(size=6)),
        "noise": (even, random.normal(size=len(even))),
        "early": (np.append(0, np.geomspace(1e-5, DURATION, 40)), np.ones(41)),
    }
