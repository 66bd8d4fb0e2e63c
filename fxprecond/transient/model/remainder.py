"""The error that a reduced run leaves, at each instant: ``P(s)`` as a filter on its residual.

The residual is known exactly in time. Its transform is multiplied by the probes' ``Zᴴ P(s)`` and
transformed back, so no system is solved at any frequency.
"""

import numpy as np
import scipy.fft

from fxprecond.base.arrays import Array
from fxprecond.model.signals import even_times, resampled
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.integrator import is_even
from fxprecond.transient.model.motion import Motion
from fxprecond.transient.model.trajectory import Stretch, Trajectory

#: P is fitted at this many frequencies, evenly spaced in their logarithm, and is linear between.
_NODES = 8
#: Uneven times are replaced by up to this many times as many even ones, and a few hundred at least.
_FINER, _LEAST_STEPS = 4, 256
#: If more instants than this lie within as many even steps of the start, they get a finer grid.
_CROWD = 6


def remainder(dynamics: Dynamics, run: Trajectory, stretch: Stretch) -> Array:
    """``testsᴴ P (b − A x)`` in time, ``(times, tests)``: the probes, then the outputs' terms.

    Each stretch is filtered alone, as if the residual had been zero before it.
    """
    motion, times = run.motion, stretch.times
    still = np.zeros(1)
    if run.steady:
        matrices, loads = _tested(dynamics, motion.size, np.zeros(1))
        still = (loads[0] @ run.signals[0] - matrices[0] @ run.rest)[::2]
    if times[0] == times[-1]:
        return np.zeros((len(times), dynamics.system.rhs.shape[2])) + still
    if is_even(times):
        return _filtered(dynamics, motion, times, stretch.states, stretch.signals) + still
    result, count = None, len(times)
    while True:
        grid = even_times(times[:count], _FINER * count, _LEAST_STEPS)
        signals = resampled(times, stretch.signals, grid)
        states = motion.integrator.states(grid, signals, stretch.states[0])
        found = resampled(grid, _filtered(dynamics, motion, grid, states, signals), times[:count])
        result = found if result is None else np.vstack([found, result[count:]])
        early = int(np.searchsorted(times, grid[min(_CROWD, len(grid) - 1)]))
        if not 2 * _CROWD < early < count - 1:
            return result + still
        count = early


def _filtered(
    dynamics: Dynamics, motion: Motion, times: Array, states: Array, signals: Array
) -> Array:
    span = times[-1] - times[0]
    step = span / (len(times) - 1)
    columns = [states, signals]
    for _ in range(2):
        columns.append(np.diff(columns[-1], axis=0, prepend=columns[-1][:1]) / step)
    # On the line Re s = 1 / span, what wraps round from the padded end has died down.
    length = scipy.fft.next_fast_len(2 * len(times) - 2, real=True)
    damping = np.exp(-np.linspace(0, 1, len(times)))[:, None]
    history = np.hstack(columns) * damping
    # The first sample stands for the time before. The impulse of a jump there is left out, as is
    # its undoing by modes too quick for the samples to show.
    history[0] = 0
    spectrum = scipy.fft.rfft(history, length, axis=0)
    nodes = np.unique(np.rint(np.geomspace(1, len(spectrum), _NODES)).astype(int)) - 1
    maps = residual_maps(dynamics, motion, 1 / span + 2j * np.pi * nodes / (length * step))
    filtered = np.empty((len(spectrum), maps.shape[2]), complex)
    for index, (low, high) in enumerate(zip(nodes[:-1], nodes[1:], strict=True)):
        some, share = spectrum[low : high + 1], np.linspace(0, 1, high + 1 - low)[:, None]
        filtered[low : high + 1] = (1 - share) * (some @ maps[index])
        filtered[low : high + 1] += share * (some @ maps[index + 1])
    result = scipy.fft.irfft(filtered, length, axis=0)[: len(times)] / damping
    result[0] = 0
    return result


def residual_maps(dynamics: Dynamics, motion: Motion, shifts: Array) -> Array:
    """For each s, the matrix by which ``[z, w, w', w'']`` gives ``testsᴴ P(s) residual``."""
    maps = motion.residual_map(*_tested(dynamics, motion.size, shifts))
    return np.ascontiguousarray(maps.reshape(len(shifts), -1, maps.shape[1]).mT).view(complex)


def _tested(dynamics: Dynamics, size: int, shifts: Array) -> tuple[Array, Array]:
    """``testsᴴ P(s)`` times each order's matrix and load, ``(orders, rows, columns)``.

    There is a row for each s and test, and for their real and imaginary parts in turn.
    """
    system, timing = dynamics.system, dynamics.setting.timing
    points = timing.points(dynamics.value, np.ones(timing.channels), shifts)
    fitted = system.weights(points, system.theta(points)).astype(complex)
    (operator_weights, load_weights), (factors, terms) = dynamics.weights, system.operator.shape[:2]
    # Complex numbers as pairs of real ones, wherever the other factor is real.
    matrices = operator_weights @ system.operator.reshape(factors, terms, -1).view(float)
    matrices = (fitted @ matrices.view(complex).reshape(factors, -1)).view(float)
    matrices = matrices.reshape(len(shifts), timing.order + 1, system.vectors, -1)[:, :, :size]
    loads = np.tensordot(fitted, system.rhs, 1).view(float).transpose(0, 2, 1)
    rows = loads.shape[0] * loads.shape[1]
    return (
        matrices.transpose(1, 0, 3, 2).reshape(timing.order + 1, rows, size),
        loads.reshape(rows, -1) @ load_weights,
    )
