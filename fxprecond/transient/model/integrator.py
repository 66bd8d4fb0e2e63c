"""``z' = F z + G w(t)``, solved exactly for inputs w that are linear between the times.

Within a step, w and its slope are further states, so a step is one matrix exponential. No
eigenvectors are used: advection makes them nearly dependent, and rigid motions wholly so.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array

#: Steps are told apart to this many bits, which is about nine digits.
_BITS = 32
#: Up to this many different steps each get an exponential of their own.
_FEW_STEPS = 12
#: Growth is measured over this many runs' lengths, so that a passing rise does not count.
_HORIZON = 64
#: Less growth than this is not measured closely.
_NEGLIGIBLE = 0.5


class Course(NamedTuple):
    states: Array  # (times, states)
    leap: Array  # the transition over some part of the run
    leaps: float  # how many of those make the run

    def growth(self) -> float:
        """The logarithm of what the least stable mode grows by in the run, or 0 if none does."""
        power, length, logarithm = self.leap, 1, 0.0
        while True:
            norm = float(np.linalg.norm(power))
            if not math.isfinite(norm):
                return math.inf
            if norm == 0 or (logarithm := logarithm + math.log(norm)) <= 0:
                return 0.0
            # No mode grows faster than the norm, which ever higher powers bring down to its rate.
            bound = logarithm * self.leaps / length
            if length >= _HORIZON * self.leaps or bound < _NEGLIGIBLE:
                return bound
            power = power / norm
            power, length, logarithm = power @ power, 2 * length, 2 * logarithm


def is_even(times: Array) -> bool:
    """Whether the steps are equal, but for the rounding of the times."""
    slack = 2.0**-_BITS * (times[1] - times[0]) + 4 * np.spacing(abs(times[[0, -1]]).max())
    return bool(abs(times - np.linspace(times[0], times[-1], len(times))).max() <= slack)


def integrate(matrix: Array, drive: Array, times: Array, signals: Array, start: Array) -> Course:
    """The states ``(times, states)`` from ``start``, under ``signals`` ``(times, inputs)``."""
    size, inputs = drive.shape
    even = is_even(times)
    steps = np.diff(times)
    unit = (times[-1] - times[0]) / len(steps) if even else steps.max()
    # With columns of unit length, the inputs' units do not add to the exponential's squarings.
    lengths = np.linalg.norm(drive, axis=0) * unit
    generator = np.zeros((size + 2 * inputs, size + 2 * inputs))
    generator[:size, :size] = matrix * unit
    generator[:size, size : size + inputs] = drive * unit / np.where(lengths > 0, lengths, 1)
    generator[size : size + inputs, size + inputs :] = np.eye(inputs)
    scaled = signals * lengths
    slopes = np.diff(scaled, axis=0) / (1 if even else steps[:, None] / unit)
    forcing = np.hstack([scaled[:-1], slopes])
    longest = scipy.linalg.expm(generator)
    transition = np.ascontiguousarray(longest[:size, :size].T)
    if even:
        return _even(transition, longest[:size, size:].T, forcing, start)
    return Course(_uneven(generator, steps / unit, forcing, start), transition, steps.sum() / unit)


def _even(transition: Array, response: Array, forcing: Array, start: Array) -> Course:
    """``z[k + 1] = z[k] @ transition + forcing[k] @ response``, in about √steps stretches.

    The state at the start of each stretch comes first, by leaps. The stretches then advance side
    by side, in products of matrices rather than of a matrix and a vector.
    """
    count, size = len(forcing), len(start)
    doublings = round(math.log2(count) / 2)
    stretches = -(-count // 2**doublings)
    padded = np.zeros((stretches * 2**doublings, forcing.shape[1]))
    padded[:count] = forcing
    leap, echoes = transition, response  # what each step's forcing adds to the end of a stretch
    for _ in range(doublings):
        leap, echoes = leap @ leap, np.vstack([echoes @ leap, echoes])
    current = np.empty((stretches, size))
    current[0], current[1:] = start, padded.reshape(stretches, -1)[:-1] @ echoes
    for index in range(1, stretches):
        current[index] += current[index - 1] @ leap
    states = np.empty((len(padded) + 1, size))
    states[0] = start
    np.matmul(padded, response, out=states[1:])
    for step in states[1:].reshape(stretches, 2**doublings, size).transpose(1, 0, 2):
        step += current @ transition
        current = step
    return Course(states[: count + 1], leap, count / 2**doublings)


def _uneven(generator: Array, steps: Array, forcing: Array, start: Array) -> Array:
    mantissas, exponents = np.frexp(steps)
    rounded = np.ldexp(np.rint(np.ldexp(mantissas, _BITS)), exponents - _BITS)
    distinct, kinds = np.unique(rounded, return_inverse=True)
    if len(distinct) <= _FEW_STEPS:
        factors = [[scipy.linalg.expm(step * generator)] for step in distinct]
    else:
        factors = list(map(_by_digits(generator), distinct))
    states = np.empty((len(steps) + 1, len(start)))
    states[0] = start
    for index, kind in enumerate(kinds):
        state = np.concatenate([states[index], forcing[index]])
        for factor in factors[kind]:
            state = factor @ state
        states[index + 1] = state[: len(start)]
    return states


def _by_digits(generator: Array) -> Callable[[float], list[Array]]:
    """Factors of ``exp(step · generator)``: one for each digit of the step, from a shared table."""
    base = 16 if len(generator) <= 400 else 2  # the table holds base - 1 matrices for each place

    @cache
    def entry(place: int, digit: int) -> Array:
        if digit == 1:
            return scipy.linalg.expm(generator / float(base) ** place)
        return entry(place, digit - 1) @ entry(place, 1)

    def factors(step: float) -> list[Array]:
        found, place = [], 0
        while step:
            digit = int(step)
            if digit:
                found.append(entry(place, digit))
            step, place = (step - digit) * base, place + 1
        return found

    return factors
