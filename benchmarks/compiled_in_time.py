"""Linear models in time in C: whole runs beside NumPy's, and an exported model's steps.

    python benchmarks/compiled_in_time.py [plume] [board] [beam]

The problems are those of in_time.py on coarse meshes, since a run's cost goes with the basis.
Times are CPU seconds on one core.
"""

import sys
import warnings

import numpy as np
import transients
from measure import best, in_turns
from threadpoolctl import threadpool_limits

import fxprecond as fx
from fxprecond.compiled.layouts import ERROR, OUTPUTS
from fxprecond.compiled.library import Library
from fxprecond.transient.compiled.transient_program import program

CASES = {
    "plume": lambda: transients.plume(12),
    "board": lambda: transients.board(2),
    "beam": lambda: transients.beam(2),
}
RUNS, STEPS = 10, 1000


def by_steps(library: Library, value, times, samples, outputs: int) -> np.ndarray:
    """The answers of the calls that an exported model makes."""
    answers, step = np.empty((len(times), OUTPUTS + 3 * outputs)), library.call("step")
    library.call("start")(0, value.ctypes.data, samples.ctypes.data, answers.ctypes.data)
    for length, inputs, answer in zip(np.diff(times), samples[1:], answers[1:], strict=True):
        step(length, inputs.ctypes.data, answer.ctypes.data)
    return answers


def measure(name: str, problem: fx.Problem, rom: fx.ReducedModel) -> None:
    library, fast, rng = Library(program(rom._own)), rom.compiled(), np.random.default_rng(0)
    times, count = np.linspace(0, rom.duration, STEPS + 1), len(rom.output_names)
    fields, bands = [], []
    for value in rom.parameters.draw(RUNS, 5):
        rates = 2 * np.pi * rom.max_frequency * rng.random((len(rom.input_names), 4))
        samples = np.sin(times[:, None, None] * rates).sum(axis=2)
        point = dict(zip(rom.parameters.names, value, strict=True))
        inputs = dict(zip(rom.input_names, samples.T, strict=True))
        answers = by_steps(library, value, times, samples, count)
        fields.append(answers[:, ERROR].max() / rom.simulate(point, times, inputs).error.max())
        for at, truth in enumerate(
            problem.simulate(point, times, inputs).outputs.values(), OUTPUTS
        ):
            bands.append(answers[:, at + count].max() / abs(answers[:, at] - truth).max())
    print(f"\n{name}: r = {rom.size}, and {rom.vectors} in the finer run")
    print(f"peak estimate by steps ÷ that of the whole run: {min(fields):.2f} to {max(fields):.2f}")
    print(f"peak band by steps ÷ the output's peak error: {min(bands):.2f} to {max(bands):.2f}")
    many = rom.parameters.sample(RUNS, 1)
    uneven = times + rng.uniform(0, times[1] / 2, len(times))
    for label, instants in ("equal", times), ("unequal", uneven):
        runs = (lambda m=m, t=instants: m.simulate(point, t, inputs) for m in (rom, fast))
        plain, compiled, batch = in_turns(
            *runs, lambda t=instants: rom.simulate(many, t, inputs), rounds=3
        )
        stepped = best(lambda t=instants: by_steps(library, value, t, samples, count), 3)
        print(
            f"{STEPS} {label} steps: NumPy {1e3 * plain:.1f} ms, or {1e3 * batch / RUNS:.1f} in a "
            f"batch; compiled {1e3 * compiled:.1f} ms; "
            f"one by one with the estimate {1e3 * stepped:.0f} ms"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.AccuracyWarning)
    with threadpool_limits(1, user_api="blas"):
        for name in sys.argv[1:] or CASES:
            problem, duration, frequency = CASES[name]()
            rom = fx.reduce(problem, 1e-2, duration=duration, max_frequency=frequency, training=100)
            measure(name, problem, rom)
