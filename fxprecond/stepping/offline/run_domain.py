"""The runs that a loop is trained on: a point of the parameters, and a signal for each input."""

from dataclasses import replace

import numpy as np

from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.greedy.domain import Ranges
from fxprecond.greedy.goal import Goal
from fxprecond.stepping.model.scheme import Schedule, Scheme

#: An estimate costs a whole run, so few points stand for all.
_SAMPLE = 16
#: The user's own points are repeated under other signals until there are this many runs.
_LEAST_RUNS = 48


def run_domain(scheme: Scheme, goal: Goal) -> Ranges:
    """Each input adds a coordinate, its signal's *code*. At the corners, inputs are constant."""
    codes = [Parameter(name, 0, 1) for name in scheme.input_ranges.names]
    training = goal.training
    if codes and not goal.random:
        training = np.tile(training, (-(-_LEAST_RUNS // len(training)), 1))
    training = with_codes(training, len(codes), goal.seed, Stream.TRAINING)
    coordinates = Parameters([*scheme.parameters, *codes])
    return Ranges(coordinates, (), replace(goal, training=training), _SAMPLE)


def with_codes(values: Array, inputs: int, seed: int, stream: Stream) -> Array:
    return np.hstack([values, np.random.default_rng([seed, stream]).random((len(values), inputs))])


def schedule_of(scheme: Scheme, points: Array, times: Array, frequency: float | None) -> Schedule:
    """The runs at these points of the domain."""
    values, codes = np.hsplit(points, [len(scheme.parameters)])
    grid = scheme.grid(times[0], times[-1])
    unit = np.empty((len(points), len(grid), scheme.inputs))
    for (run, place), code in np.ndenumerate(codes):
        unit[run, :, place] = _signal(code, grid - grid[0], min(frequency or 0, 0.5 / scheme.step))
    signals = scheme.input_ranges.from_unit(unit.reshape(len(points) * len(grid), scheme.inputs))
    return Schedule(scheme, values, signals.reshape(unit.shape), grid, times)


def _signal(code: float, times: Array, top: float) -> Array | float:
    """In [0, 1], with little over the frequency ``top``. The code seeds it."""
    if not 2e-3 < code < 1 - 2e-3:
        return code
    random, span = np.random.default_rng(int(code * 2**52)), times[-1]
    # Slow signals move the solution furthest, and fast ones give it the finest features.
    rate = top if random.random() < 0.4 else top * max(2 * top * span, 1) ** -random.random()
    phase, kind = 2 * np.pi * random.random(), random.integers(4)
    if kind == 0:
        wave = np.sin(2 * np.pi * rate * times + phase)
    elif kind == 1:  # a chirp, up or down
        wave = np.sin(np.pi * top * (times - random.choice([0, span])) ** 2 / span + phase)
    elif kind == 2:
        rates, phases = random.random((2, 12, 1))
        wave = np.sin(2 * np.pi * (rate * rates * times + phases)).sum(axis=0)
        wave = 2 * (wave - wave.min()) / np.ptp(wave) - 1
    else:  # steps between levels, whose edges are as steep as the fastest sine
        edges = (np.cumsum(1 + 2 * random.random(int(2 * rate * span) + 3)) - 3) / (2 * rate)
        levels = np.clip(random.uniform(-2, 2, len(edges)), -1, 1)
        at = np.clip(edges.searchsorted(times, "right") - 1, 0, None)
        done = np.sin(np.pi / 2 * np.clip(2 * top * (times - edges[at]), 0, 1)) ** 2
        wave = levels[at - 1] + done * (levels[at] - levels[at - 1])
    low, high = (0, 1) if random.random() < 0.6 else np.sort(random.random(2))
    return np.clip(low + (high - low) * (1 + wave) / 2, 0, 1)
