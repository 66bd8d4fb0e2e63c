"""The user's times and input signals, checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion

type Inputs = Mapping[str, ArrayLike | Callable[..., ArrayLike]]

#: A jump takes this share of the step after it, or at the end before it.
_JUMP = 1e-7
#: The most samples that a spectrum is taken from.
_MOST_SAMPLES = 2**16


def real_numbers(given: Any, subject: str) -> Array:
    """An array of finite floats."""
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "biuf":
        raise Error(f"{subject} must be real numbers; got {type(given).__name__} of {array.dtype}.")
    if not np.isfinite(array).all():
        raise Error(f"{subject} must be finite, and hold NaN or infinity.")
    return array.astype(float)


def checked_times(given: ArrayLike) -> Array:
    """Increasing times. Two equal ones, for a jump, are moved a little apart."""
    times = real_numbers(given, "The times")
    if times.ndim != 1 or len(times) < 2:
        raise Error(
            "The times must be a 1-D array of two or more, of which the first is the start, such "
            f"as np.linspace(0, 10, 1001); they have shape {times.shape}."
        )
    if (place := disorder(times)) is not None:
        raise Error(
            f"The times must increase, and {times[place - 1]:g} is followed by {times[place]:g}. "
            "Two, and no more, may be equal, to make a jump."
        )
    steps = np.diff(times)
    for index in np.flatnonzero(steps == 0):
        is_last = index == len(steps) - 1
        length = max(_JUMP * steps[index + 1 - 2 * is_last], 4 * np.spacing(abs(times[index])))
        times[index + 1 - is_last] += -length if is_last else length
    return times


def disorder(times: Array) -> int | None:
    """The place of the first time that is out of order. One repeat in a longer run is a jump."""
    steps = np.diff(times)
    wrong = np.flatnonzero(
        (steps < 0) | ((steps == 0) & np.append(len(steps) == 1, steps[:-1] == 0))
    )
    return int(wrong[0]) + 1 if len(wrong) else None


def sampled(inputs: Inputs | None, names: Sequence[str], times: Array) -> Array:
    """The signals ``(runs, times, channels)``. The last channel is the constant 1.

    There is one run, unless an input has a row of samples for each of several.
    """
    given = {} if inputs is None else inputs
    if not hasattr(given, "keys"):
        raise Error(
            f"inputs must map each input's name ({', '.join(names) or 'there is none'}) to its "
            f"samples, a number or a function of time; got {type(given).__name__}."
        )
    for name in given:
        if name not in names:
            raise Error(f"There is no input {name!r}. {suggestion(name, names)}")
    if missing := [name for name in names if name not in given]:
        raise Error(f"The input {missing[0]!r} is missing. Give it a signal, or 0 to leave it off.")
    columns = [_samples(name, given[name], times) for name in names]
    runs = {len(column) for column in columns} - {1}
    if len(runs) > 1:
        raise Error(f"The inputs have different numbers of rows: {sorted(runs)}. Make them equal.")
    signals = np.ones((runs.pop() if runs else 1, len(times), len(names) + 1))
    for index, column in enumerate(columns):
        signals[:, :, index] = column
    return signals


def _samples(name: str, given: Any, times: Array) -> Array:
    if callable(given):
        try:
            samples = given(times.copy())
        except (TypeError, ValueError):  # as from math.sin, or from "if t < 5"
            samples = None
        given = samples if np.ndim(samples) else [given(time) for time in times.tolist()]
    samples = real_numbers(given, f"The samples of the input {name!r}")
    if samples.ndim > 2 or samples.shape[-1:] not in ((), times.shape):
        raise Error(
            f"The input {name!r} has shape {samples.shape}, and there are {len(times)} times. Give "
            "a sample for each time (or a row of them for each point), a number or a function."
        )
    return np.atleast_2d(samples)


def even_times(times: Array, most: int, least: int = 1) -> Array:
    """Equal steps over the same span, about as fine as most of the given ones."""
    count = round((times[-1] - times[0]) / np.median(np.diff(times)))
    return np.linspace(times[0], times[-1], max(min(count, most), len(times) - 1, least) + 1)


def resampled(times: Array, samples: Array, wanted: Array) -> Array:
    """Samples ``(times, columns)`` at other times within the span, linear in between."""
    before = np.clip(np.searchsorted(times, wanted) - 1, 0, len(times) - 2)
    share = ((wanted - times[before]) / np.diff(times)[before])[:, None]
    return samples[before] * (1 - share) + samples[before + 1] * share


def energy_above(frequency: float, times: Array, signals: Array) -> Array:
    """The share of each signal's energy, less its mean's, over this frequency: ``(channels,)``."""
    grid = even_times(times, _MOST_SAMPLES)
    samples = resampled(times, signals, grid)
    # Mirrored, a signal has no jump between its end and its start.
    mirrored = np.vstack([samples, samples[-2:0:-1]])
    step = grid[1] - grid[0]
    frequencies = np.fft.rfftfreq(len(mirrored), step)[1:]
    power = abs(np.fft.rfft(mirrored, axis=0)[1:]) ** 2
    varies = np.ptp(samples, axis=0) > 1e-12 * abs(samples).max(axis=0)
    return power[frequencies > frequency].sum(axis=0) / np.where(varies, power.sum(axis=0), np.inf)
