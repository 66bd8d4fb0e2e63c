"""``z' = F z + G w(t)``, solved exactly for inputs w that are linear between the times.

A step is one matrix, ``[Φ Γ₀ Γ₁]``, which takes ``[z, w, w']`` at its start to z at its end. No
eigenvectors are used: advection makes them nearly dependent, and rigid motions wholly so.
"""

import math

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array

#: Steps are told apart to this many bits, which is about nine digits.
_BITS = 32
#: Up to this many different steps each get an exponential of their own.
_FEW_STEPS = 12
#: Γ₁'s series is summed for ``‖F‖ h`` up to this, at which that many terms reach round-off.
_SHORT, _TERMS = 2.0, 21
#: Growth is measured over this many runs' lengths, so that a passing rise does not count.
_HORIZON = 64
#: Less growth than this is not measured closely.
_NEGLIGIBLE = 0.5


def is_even(times: Array) -> bool:
    """Whether the steps are equal, but for the rounding of the times."""
    slack = 2.0**-_BITS * (times[1] - times[0]) + 4 * np.spacing(abs(times[[0, -1]]).max())
    return bool(abs(times - np.linspace(times[0], times[-1], len(times))).max() <= slack)


def slopes_of(times: Array, signals: Array) -> Array:
    """``(steps, channels)``. A jump is a step of no length, and has none."""
    steps = np.diff(times)
    return np.diff(signals, axis=0) / np.where(steps > 0, steps, np.inf)[:, None]


class Integrator:
    """For the ``matrix`` F and the ``drive`` G. It keeps the steps' matrices for its next call."""

    def __init__(self, matrix: Array, drive: Array) -> None:
        self.matrix, self.drive = matrix, drive
        self._size, self._inputs = drive.shape
        self._steps: dict[float, Array] = {}
        self._digits: dict[tuple[int, int], Array] = {}
        #: The longest time whose Φ is known, and that Φ.
        self._leap = 0.0, np.eye(self._size)

    def states(self, times: Array, signals: Array, start: Array) -> Array:
        """``(times, states)`` from ``start``, under ``signals`` ``(times, inputs)``."""
        if times[-1] > times[0] and is_even(times):
            step = (times[-1] - times[0]) / (len(times) - 1)
            forcing = np.hstack([signals[:-1], np.diff(signals, axis=0) / step])
            return self._even(step, forcing, start)
        forcing = np.hstack([signals[:-1], slopes_of(times, signals)])
        return self._uneven(np.diff(times), forcing, start)

    def growth(self, span: float) -> float:
        """The logarithm of what the least stable mode grows by in this time, or 0 if none does."""
        if not self._leap[0]:
            self._step(span)
        (length, power), logarithm = self._leap, 0.0
        while True:
            norm = float(np.linalg.norm(power))
            if not math.isfinite(norm):
                return math.inf
            if norm == 0 or (logarithm := logarithm + math.log(norm)) <= 0:
                return 0.0
            # No mode grows faster than the norm, which ever higher powers bring down to its rate.
            bound = logarithm * span / length
            if length >= _HORIZON * span or bound < _NEGLIGIBLE:
                return bound
            power = power / norm
            power, length, logarithm = power @ power, 2 * length, 2 * logarithm

    def _step(self, length: float) -> Array:
        key = float(_rounded(np.array(length)))
        if key not in self._steps:
            if len(self._steps) > 2 * _FEW_STEPS:
                self._steps.clear()
            self._steps[key] = self._exponential(length)
        return self._steps[key]

    def _exponential(self, length: float) -> Array:
        """A short step, doubled. The work grows only in proportion to the number of inputs."""
        reach = np.abs(self.matrix).sum(axis=0).max(initial=0) * length / _SHORT
        doublings = max(math.frexp(reach)[1], 0)
        short = math.ldexp(length, -doublings)
        scaled, series = self.matrix * short, self.drive
        for term in range(_TERMS + 1, 2, -1):
            series = self.drive + scaled @ series / term
        ramp = series * (short / 2)
        transition = scipy.linalg.expm(scaled) if self._size else scaled
        step = np.hstack([transition, short * (self.drive + scaled @ series / 2), short * ramp])
        for doubling in range(doublings):
            step = self._joined(step, math.ldexp(short, doubling), step)
        self._note(length, step[:, : self._size])
        return step

    def _joined(self, first: Array, length: float, second: Array) -> Array:
        """A step of this ``length``, and then another."""
        size, slopes = self._size, self._size + self._inputs
        both = second[:, :size] @ first
        both[:, size:] += second[:, size:]
        both[:, slopes:] += length * second[:, size:slopes]
        return both

    def _note(self, length: float, transition: Array) -> None:
        if length > self._leap[0]:
            self._leap = length, transition

    def _even(self, length: float, forcing: Array, start: Array) -> Array:
        """``z[k + 1] = z[k] @ transition + forcing[k] @ response``, in about √steps rows.

        The state at the start of each row comes first, by leaps. The rows then advance side by
        side, in products of matrices rather than of a matrix and a vector.
        """
        count, size = len(forcing), self._size
        transition, response = np.split(np.ascontiguousarray(self._step(length).T), [size])
        if len(response) > size:  # many inputs
            forcing, response = forcing @ response, np.eye(size)
        doublings = round(math.log2(count) / 2)
        rows = -(-count // 2**doublings)
        padded = np.zeros((rows * 2**doublings, forcing.shape[1]))
        padded[:count] = forcing
        leap, echoes = transition, response  # what each step's forcing adds to the end of a row
        for _ in range(doublings):
            leap, echoes = leap @ leap, np.vstack([echoes @ leap, echoes])
        self._note(length * 2**doublings, leap.T)
        current = np.empty((rows, size))
        current[0], current[1:] = start, padded.reshape(rows, -1)[:-1] @ echoes
        for index in range(1, rows):
            current[index] += current[index - 1] @ leap
        states = np.empty((len(padded) + 1, size))
        states[0] = start
        np.matmul(padded, response, out=states[1:])
        for step in states[1:].reshape(rows, 2**doublings, size).transpose(1, 0, 2):
            step += current @ transition
            current = step
        return states[: count + 1]

    def _uneven(self, steps: Array, forcing: Array, start: Array) -> Array:
        distinct, firsts, kinds = np.unique(_rounded(steps), return_index=True, return_inverse=True)
        if len(distinct) <= _FEW_STEPS:
            factors = [[(h, self._step(h))] if h else [] for h in steps[firsts].tolist()]
        else:
            factors = [self._by_digits(step) for step in distinct.tolist()]
        size, slopes = self._size, self._size + self._inputs
        table = np.empty((len(steps) + 1, slopes + self._inputs))
        table[0, :size], table[:-1, size:] = start, forcing
        for row, following, kind in zip(table, table[1:], kinds.tolist(), strict=False):
            state, passed = row, 0.0
            for length, factor in factors[kind]:
                if passed:
                    following_inputs = row[size:slopes] + passed * row[slopes:]
                    state = np.concatenate([state, following_inputs, row[slopes:]])
                state, passed = factor @ state, passed + length
            following[:size] = state[:size]
        return table[:, :size]

    def _by_digits(self, step: float) -> list[tuple[float, Array]]:
        """A step for each of this one's digits, with its length, from a shared table."""
        bits = 4 if self._size <= 400 else 1  # the table has 2**bits - 1 matrices for each place
        found, place = [], math.frexp(step)[1] // bits * bits
        while step:
            if digit := int(math.ldexp(step, -place)):
                found.append((math.ldexp(digit, place), self._digit(place, digit)))
                step -= found[-1][0]
            place -= bits
        return found

    def _digit(self, place: int, digit: int) -> Array:
        if (place, digit) not in self._digits:
            unit = math.ldexp(1, place)
            self._digits[place, digit] = (
                self._exponential(unit)
                if digit == 1
                else self._joined(self._digit(place, 1), unit, self._digit(place, digit - 1))
            )
        return self._digits[place, digit]


def _rounded(steps: Array) -> Array:
    mantissas, exponents = np.frexp(steps)
    return np.ldexp(np.rint(np.ldexp(mantissas, _BITS)), exponents - _BITS)
