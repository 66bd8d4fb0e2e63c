"""How much the modes that a model lacks could ring.

The corners between the samples of a steady tone are themselves a tone, near the rate of sampling.
If it meets a lightly damped mode, that rings up, and neither the spare vectors nor P show it. Where
such modes lie is not known, but their static share is: the model's own unconverged modes hold it.
So each of those is moved to the worst frequency that its residual allows.
"""

import numpy as np
import scipy.fft

from fxprecond.base.arrays import Array
from fxprecond.model.signals import even_times, resampled
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.integrator import is_even
from fxprecond.transient.model.motion import Motion
from fxprecond.transient.model.remainder import residual_maps
from fxprecond.transient.model.trajectory import Stretch

#: A mode with a greater damping ratio does not ring.
_LIGHT = 0.1
#: Up to this many times ``max_frequency``, the model lacks no mode.
_KNOWN = 1.5
#: Two modes are taken to differ by this share of their squared frequencies at least.
_GAP = 0.2
#: Uneven times are replaced by this many times as many even ones, which hold four overtones.
_FINER = 8


def has_light_modes(dynamics: Dynamics) -> bool:
    try:
        rates = np.linalg.eigvals(dynamics.motion(dynamics.system.vectors).integrator.matrix)
    except np.linalg.LinAlgError:
        return False
    return bool((abs(rates.real) < _LIGHT * rates.imag).any())


class Ringing:
    """The lightly damped modes of one run's ``motion``, and the bounds that they have rung up to.

    Attributes:
        shapes: Each mode's x, of unit length: ``(size, modes)``.
    """

    def __init__(self, dynamics: Dynamics, motion: Motion) -> None:
        integrator, setting = motion.integrator, dynamics.setting
        rates, vectors = np.linalg.eig(integrator.matrix)
        light = np.flatnonzero(-rates.real < _LIGHT * rates.imag)
        light = light[np.argsort(rates.imag[light])]
        drives = np.linalg.solve(vectors, integrator.drive)[light]
        self._rates, vectors = rates[light], vectors[:, light]
        shapes = motion.position.on_state @ vectors
        sizes = np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
        self.shapes = shapes / sizes
        #: The static response to each channel, of the mode and its conjugate.
        self._shares = drives * (2 * sizes / abs(self._rates))[:, None]
        [residual] = residual_maps(dynamics, motion, np.array([1 / setting.duration]))
        sketches = vectors.T @ residual[: len(rates), : dynamics.system.probes]
        self._residuals = np.linalg.norm(sketches, axis=1) / sizes
        known = _KNOWN * 2 * np.pi * setting.max_frequency
        self._lowest = np.maximum(np.append(0, self._rates.imag[:-1]), known)
        self._amplitudes = np.zeros(len(light))

    def amplitudes(self, stretch: Stretch, negligible: float) -> Array:
        """For each mode, a bound on the error that it stands for. Give the stretches in turn."""
        times, signals = stretch.times, stretch.signals
        span, decays = times[-1] - times[0], np.maximum(-self._rates.real, 0)
        self._amplitudes = self._amplitudes * np.exp(-decays * span)
        if not span or len(times) < 3:
            return self._amplitudes
        if not is_even(times):
            times = even_times(times, 0, _FINER * len(times))
            signals = resampled(stretch.times, signals, times)
        step = span / (len(times) - 1)
        bends = np.diff(signals, 2, axis=0) / step
        most = abs(self._shares) @ abs(bends).sum(axis=0) / self._lowest
        most *= np.minimum(self._residuals / _GAP, 1)
        for mode in np.flatnonzero(most > negligible).tolist():
            # A mode remembers for about 1 / decay, which a Hann window of twice that holds.
            memory = 2 / max(decays[mode] * step, 1e-300)
            spectrum = _peak_spectrum(bends @ self._shares[mode], memory)
            self._amplitudes[mode] += self._worst(mode, spectrum, 2 * np.pi / step)
        return self._amplitudes

    def _worst(self, mode: int, spectrum: Array, period: float) -> float:
        """The spectrum repeats with this ``period``, and rings a mode by itself over ω."""
        lowest, own = self._lowest[mode], self._rates[mode].imag
        bins = period * np.arange(len(spectrum)) / len(spectrum)
        worst = 0.0
        for first in (lowest, max(own - period / 2, lowest)):
            omega = first + (bins - first) % period
            # A true mode's part in a Ritz vector is at most its residual over their distance.
            parts = self._residuals[mode] / np.maximum(abs(1 - (own / omega) ** 2), _GAP)
            worst = max(worst, (np.minimum(parts, 1) * spectrum / omega).max())
        return worst


def _peak_spectrum(samples: Array, memory: float) -> Array:
    """The greatest size of each frequency, in any window of about ``memory`` samples."""
    # A sharp end would pass for a corner. What begins there has no time to ring up.
    count = len(samples)
    samples = samples * np.sin(np.pi / 2 * np.minimum(np.linspace(10, 0, count), 1)) ** 2
    if memory >= 2 * count:
        return abs(scipy.fft.fft(samples, scipy.fft.next_fast_len(2 * count)))
    half = max(round(memory / 2), 2)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (half, 2 * half)), 2 * half)
    windows = windows[::half] * np.hanning(2 * half + 1)[:-1]
    return abs(scipy.fft.fft(windows, scipy.fft.next_fast_len(4 * half))).max(axis=0)
