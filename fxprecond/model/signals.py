"""The user's times and input signals, checked."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, suggestion

type Inputs = Mapping[str, ArrayLike | Callable[..., ArrayLike]]

#: The most samples that a spectrum is taken from.
_MOST_SAMPLES = 2**16
#: An input may have this share of its energy over max_frequency. Square pulses have some there.
_MOST_ABOVE = 0.15
#: What rounding may add to a run's span, or to a frequency.
ROUNDING = 1 + 1e-9


def real_numbers(given: Any, subject: str) -> Array:
    """An array of finite floats."""
    if _has_gaps(given):
        raise Error(
            f"{subject} have masked entries, which hold no data. Leave those times out, which "
            "bridges the gaps, or fill them."
        )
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


def _has_gaps(given: Any) -> bool:
    """NumPy drops the masks of what it converts, and ``np.ma`` is slow to import."""
    if isinstance(given, list | tuple):
        return any(_has_gaps(each) for each in given if not isinstance(each, float | int))
    return isinstance(given, np.ndarray) and bool(np.any(getattr(given, "mask", False)))


def checked_times(given: ArrayLike) -> Array:
    """Increasing times, but for pairs of equal ones: the two sides of a jump."""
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
    given, instants = (
        dict(given),
        _either_side(times) if any(map(callable, given.values())) else times,
    )
    for name in [name for name in given if name not in names]:
        if not (group := members(name, names)):
            raise Error(f"There is no input {name!r}. {suggestion(name, names)}")
        if twice := [each for each in group if each in given]:
            raise Error(f"The input {twice[0]!r} is given alone and in {name!r}. Leave one out.")
        given |= zip(group, _table(name, given.pop(name), len(group), instants), strict=True)
    if missing := [name for name in names if name not in given]:
        raise Error(f"The input {missing[0]!r} is missing. Give it a signal, or 0 to leave it off.")
    columns = [_samples(name, given[name], instants) for name in names]
    runs = {len(column) for column in columns} - {1}
    if len(runs) > 1:
        raise Error(f"The inputs have different numbers of rows: {sorted(runs)}. Make them equal.")
    signals = np.ones((runs.pop() if runs else 1, len(times), len(names) + 1))
    for index, column in enumerate(columns):
        signals[:, :, index] = column
    return signals


def members(name: Any, names: Iterable[str]) -> list[str]:
    """``w[0]``, ``w[1]`` and so on, for the name ``w`` of a matrix."""
    return [each for each in names if re.fullmatch(rf"{re.escape(str(name))}\[\d+\]", each)]


def _either_side(times: Array) -> Array:
    """A function is asked just before and just after a jump, whichever side it counts that to."""
    instants, jumps = times.copy(), np.flatnonzero(np.diff(times) == 0)
    room = 4 * np.spacing(abs(times[jumps]))
    instants[jumps] -= room * (jumps > 0)
    instants[jumps + 1] += room * (jumps + 2 < len(times))
    return instants


def _evaluated(name: str, given: Any, times: Array) -> Array:
    """With the times last, if ``given`` is a function."""
    subject = f"The samples of the input {name!r}"
    if not callable(given):
        return real_numbers(given, subject)
    try:
        samples = given(times.copy())
        is_whole = np.shape(samples)[-1:] == times.shape
    except (TypeError, ValueError):  # as from math.sin, or from "if t < 5"
        is_whole = False
    if is_whole:
        return real_numbers(samples, subject)
    return np.moveaxis(real_numbers([given(time) for time in times.tolist()], subject), 0, -1)


def _table(name: str, given: Any, count: int, times: Array) -> Array:
    """The samples of a matrix input, with its ``count`` inputs first."""
    table = _evaluated(name, given, times)
    if table.shape in ((), (count,)) and not callable(given):
        return np.broadcast_to(table, count)
    if table.ndim > 3 or table.shape[-2:] != (count, len(times)):
        raise Error(
            f"The input {name!r} has shape {table.shape}. Give a row for each of its {count} "
            f"signals, with a sample for each of the {len(times)} times; or such a table for "
            "each point."
        )
    return np.moveaxis(table, -2, 0)


def _samples(name: str, given: Any, times: Array) -> Array:
    samples = _evaluated(name, given, times)
    if samples.ndim > 2 or samples.shape[-1:] not in ((), times.shape):
        raise Error(
            f"The input {name!r} has shape {samples.shape}, and there are {len(times)} times. Give "
            "a sample for each time (or a row of them for each point), a number or a function."
        )
    return np.atleast_2d(samples)


def even_times(times: Array, most: int, least: int = 1) -> Array:
    """Equal steps over the same span, about as fine as most of the given ones."""
    steps = np.diff(times)
    count = round((times[-1] - times[0]) / np.median(steps[steps > 0]))
    return np.linspace(times[0], times[-1], max(min(count, most), len(times) - 1, least) + 1)


def resampled(times: Array, samples: Array, wanted: Array) -> Array:
    """Samples ``(times, columns)`` at other times within the span; at a jump, those before it."""
    before = np.clip(np.searchsorted(times, wanted) - 1, 0, len(times) - 2)
    steps = times[before + 1] - times[before]
    share = ((wanted - times[before]) / np.where(steps > 0, steps, np.inf))[:, None]
    return samples[before] * (1 - share) + samples[before + 1] * share


def band_warnings(
    duration: float,
    max_frequency: float,
    span: float,
    names: Sequence[str],
    times: Array,
    signals: Array,
) -> list[str]:
    """For runs of this ``span``, and signals ``(runs, times, inputs)``, beyond the trained ones."""
    messages = []
    if span > ROUNDING * duration:
        messages.append(
            f"This run lasts {span:g}, and the model was trained for a duration of {duration:g}. "
            "Its error may pass the tolerance: see run.relative_error."
        )
    if (signals != signals[:, :1]).any() and 2 * max_frequency * np.diff(times).min() < 1:
        shares = np.max([energy_above(max_frequency, times, each) for each in signals], axis=0)
        messages += [
            f"The input {name!r} has {share:.0%} of its energy over max_frequency "
            f"({max_frequency:g}). The error may pass the tolerance: see run.relative_error."
            for name, share in zip(names, shares, strict=True)
            if share > _MOST_ABOVE
        ]
    return messages


def energy_above(frequency: float, times: Array, signals: Array) -> Array:
    """The share of each signal's energy, less its mean's, over this frequency: ``(channels,)``."""
    pieces = []
    for first in range(0, len(times) - 1, _MOST_SAMPLES):
        some = slice(first, first + _MOST_SAMPLES + 1)
        grid, samples = times[some], signals[some]
        if span := grid[-1] - grid[0]:
            if abs(np.diff(grid) * ((len(grid) - 1) / span) - 1).max() > 1e-9:
                grid = even_times(times[some], _MOST_SAMPLES)
                samples = resampled(times[some], samples, grid)
            # Mirrored, a signal has no jump between its end and its start.
            mirrored = np.concatenate([samples, samples[-2:0:-1]])
            spectrum = np.fft.rfft(mirrored, axis=0, norm="forward").real
            power, below = 2 * spectrum[1:] ** 2, int(2 * span * frequency)
            pieces.append((span, spectrum[0], power.sum(axis=0), power[below:].sum(axis=0)))
    spans, means, within, above = map(np.array, zip(*pieces, strict=True))
    total = spans @ (within + (means - spans @ means / spans.sum()) ** 2)
    varies = np.ptp(signals, axis=0) > 1e-12 * abs(signals).max(axis=0, initial=0)
    return spans @ above / np.where(varies & (total > 0), total, np.inf)
