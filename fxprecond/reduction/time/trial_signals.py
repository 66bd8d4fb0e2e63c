"""Random signals to try a model in time with."""

import numpy as np

from fxprecond.base.arrays import Array

KINDS = ("step", "pulses", "chirp", "noise")


def trial_times(duration: float, max_frequency: float) -> Array:
    """Ten steps to the shortest period, within reason."""
    return np.linspace(0, duration, int(np.clip(10 * duration * max_frequency, 200, 4000)) + 1)


def trial_signal(kind: str, times: Array, top: float, random: np.random.Generator) -> Array:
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
