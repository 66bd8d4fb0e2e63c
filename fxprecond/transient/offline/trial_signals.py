"""Random signals to try a model in time with."""

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.model.signals import even_times
from fxprecond.model.stacks import squares
from fxprecond.transient.model.dynamics import Dynamics
from fxprecond.transient.model.setting import Setting
from fxprecond.transient.model.transient_model import TransientModel

KINDS = ("step", "pulses", "chirp", "noise")
#: Of more inputs, each run drives so many.
_MOST_DRIVEN = 8


def trial_times(setting: Setting) -> Array:
    """Ten steps to the shortest period, or fifty where the corners at the samples could ring."""
    steps = (50 if setting.rings else 10) * setting.duration * setting.max_frequency
    return np.linspace(0, setting.duration, int(np.clip(steps, 200, 4000)) + 1)


def trial_signals(
    model: TransientModel, values: Array, times: Array, seed: int, *, is_sharp: bool
) -> Array:
    """``(points, times, channels)``, with the kinds in turn, and smoothed unless ``is_sharp``.

    The inputs have different units. The one that moves the solution most has a size of about 1,
    and the others are enlarged to move it as much.
    """
    system, setting = model.system, model.setting
    random, channels = np.random.default_rng([seed, Stream.VALIDATION]), setting.timing.channels
    signals, top = np.ones((len(values), len(times), channels)), setting.max_frequency
    # A Gaussian filter of this width leaves only the share tol of the highest frequency.
    width = np.sqrt(-2 * np.log(np.clip(model.contents.report.tol, 1e-6, 1e-2))) / (2 * np.pi * top)
    for index, (value, own) in enumerate(zip(values, signals, strict=True)):
        dynamics, peaks = Dynamics(system, setting, value), np.ones(channels - 1)
        driven, own[:, :-1] = np.arange(channels - 1), 0
        if len(driven) > _MOST_DRIVEN:
            driven = random.choice(driven, _MOST_DRIVEN, replace=False)
        for j in driven:
            signal = _signal(KINDS[index % len(KINDS)], times, top, random)
            own[:, j] = signal if is_sharp else _smoothed(signal, times, width)
            alone = dynamics.run(system.size, times, own * np.eye(channels)[j])
            if alone is not None:
                peak = max(squares(alone.positions(each)).max() for each in alone.stretches())
                peaks[j] = np.sqrt(peak) or 1
        own[:, :-1] *= peaks[driven].max(initial=0) / peaks
    return signals


def _smoothed(signal: Array, times: Array, width: float) -> Array:
    """Filtered, and delayed so that it starts from rest."""
    grid, width = even_times(times, 4 * len(times)), min(width, np.ptp(times) / 12)
    lags = (grid - grid[0]) / width - 5
    kernel = np.exp(-(lags[: max(np.searchsorted(lags, 5), 1)] ** 2) / 2)
    filtered = np.convolve(np.interp(grid, times, signal), kernel / kernel.sum())
    return np.interp(times, grid, filtered[: len(grid)])


def _signal(kind: str, times: Array, top: float, random: np.random.Generator) -> Array:
    """A signal of about unit size. Steps and pulses have sharp edges; the others end at ``top``."""
    span = times[-1] - times[0]
    share, cycles = (times - times[0]) / span, top * span
    if kind == "step":
        return 1.0 * (share >= random.choice([0, random.uniform(0, 0.3)]))
    if kind == "pulses":
        count = min(random.uniform(4, 12), max(cycles / 4, 1))
        return 1.0 * ((count * share + random.random()) % 1 < random.uniform(0.3, 0.6))
    if kind == "chirp":
        return np.sin(np.pi * random.uniform(0.7, 1) * cycles * share**2)
    rates, phases = random.random((2, min(int(4 * cycles) + 4, 500)))
    return np.sin(2 * np.pi * (cycles * rates * share[:, None] + phases)).sum(1) / len(rates) ** 0.5
