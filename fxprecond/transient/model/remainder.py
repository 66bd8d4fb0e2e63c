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
from fxprecond.transient.model.trajectory import Trajectory

#: P is fitted at this many frequencies, evenly spaced in their logarithm, and is linear between.
_NODES = 8
#: Uneven times are replaced by up to this many times as many even ones, and a few hundred at least.
_FINER, _LEAST_STEPS = 4, 256
#: If more instants than this lie within as many even steps of the start, they get a finer grid.
_CROWD = 6


def remainder(dynamics: Dynamics, run: Trajectory) -> Array:
    """``testsᴴ P (b − A x)`` in time, ``(times, tests)``: the probes, then the outputs' terms."""
    times = run.times
    if is_even(times):
        return _filtered(dynamics, run)
    result, count = None, len(times)
    while True:
        grid = even_times(times[:count], _FINER * count, _LEAST_STEPS)
        signals = resampled(times, run.signals, grid)
        found = _filtered(dynamics, Trajectory(run.motion, grid, signals, run.steady))
        found = resampled(grid, found, times[:count])
        result = found if result is None else np.vstack([found, result[count:]])
        early = int(np.searchsorted(times, grid[min(_CROWD, len(grid) - 1)]))
        if not 2 * _CROWD < early < count - 1:
            return result
        count = early


def _filtered(dynamics: Dynamics, run: Trajectory) -> Array:
    times, span = run.times, run.times[-1] - run.times[0]
    step = span / (len(times) - 1)
    columns = [run.states, run.signals]
    for _ in range(len(run.motion.matrices) - 1):
        columns.append(np.diff(columns[-1], axis=0, prepend=columns[-1][:1]) / step)
    history = np.hstack(columns)
    # The first sample stands for the time before the start: at rest, or else steady. The impulse of
    # a jump there is left out, as is its undoing by modes too quick for the samples to show.
    history[0] *= run.steady

    # On the line Re s = 1 / span, what wraps round from the padded end has died down.
    length = scipy.fft.next_fast_len(2 * len(times) - 2, real=True)
    damping = np.exp(-np.linspace(0, 1, len(times)))[:, None]
    padded = np.zeros((length, history.shape[1]))
    np.multiply(history - history[0], damping, out=padded[: len(times)])
    spectrum = scipy.fft.rfft(padded, axis=0)
    nodes = np.unique(np.rint(np.geomspace(1, len(spectrum), _NODES)).astype(int)) - 1
    shifts = 1 / span + 2j * np.pi * nodes / (length * step)
    maps = _residual_maps(dynamics, run, np.append(shifts, 0))
    filtered = np.empty((len(spectrum), maps.shape[2]), complex)
    for index, (low, high) in enumerate(zip(nodes[:-1], nodes[1:], strict=True)):
        some, share = spectrum[low : high + 1], np.linspace(0, 1, high + 1 - low)[:, None]
        filtered[low : high + 1] = (1 - share) * (some @ maps[index])
        filtered[low : high + 1] += share * (some @ maps[index + 1])
    result = scipy.fft.irfft(filtered, length, axis=0)[: len(times)] / damping
    result[0] = 0
    return result + history[0] @ maps[-1].real


def _residual_maps(dynamics: Dynamics, run: Trajectory, shifts: Array) -> Array:
    """For each s, the matrix by which ``[z, w, w', w'']`` gives ``testsᴴ P(s) residual``."""
    system, timing, size = dynamics.system, dynamics.setting.timing, run.motion.size
    points = timing.points(dynamics.value, np.ones(timing.channels), shifts)
    fitted = system.weights(points, system.theta(points))
    (operator_weights, load_weights), (factors, terms) = dynamics.weights, system.operator.shape[:2]
    # Complex numbers as pairs of real ones, wherever the other factor is real.
    matrices = operator_weights @ system.operator.reshape(factors, terms, -1).view(float)
    matrices = (fitted @ matrices.view(complex).reshape(factors, -1)).view(float)
    matrices = matrices.reshape(len(shifts), timing.order + 1, system.vectors, -1)[:, :, :size]
    loads = np.tensordot(fitted, system.rhs, 1).view(float).transpose(0, 2, 1)
    rows = loads.shape[0] * loads.shape[1]
    maps = run.motion.residual_map(
        matrices.transpose(1, 0, 3, 2).reshape(timing.order + 1, rows, size),
        loads.reshape(rows, -1) @ load_weights,
    )
    return np.ascontiguousarray(maps.reshape(len(shifts), loads.shape[1], -1).mT).view(complex)
