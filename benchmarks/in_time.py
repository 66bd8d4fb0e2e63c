"""Models in time: their errors and estimates under unseen signals, their speed, and pyMOR's.

    python benchmarks/in_time.py [plume] [board] [beam] [pymor] [--runs 40]

Each model is tried at random points under steps, pulses, chirps and noise, against
``problem.simulate``. Its speed is set beside implicit Euler steps of the full system with one
factorization, in SciPy. Times are CPU seconds on one core.
"""

import argparse

import numpy as np
import scipy.sparse.linalg
import transients
from measure import best, timed
from threadpoolctl import threadpool_limits

import fxprecond as fx
from fxprecond.algebra.blocks import owned_rows
from fxprecond.algebra.random_rows import Stream
from fxprecond.transient.offline.trial_signals import trial_signals

CASES = {
    "plume": (transients.plume, 1e-3),
    "board": (transients.board, 1e-2),
    "beam": (transients.beam, 1e-3),
}
STEPS = 1000


def accuracy(rom: fx.ReducedModel, problem: fx.Problem, times: np.ndarray, runs: int) -> None:
    # The signals of fx.validate, but with sharp edges for the beam too.
    values = problem.parameters.draw(runs, 1, Stream.VALIDATION)
    signals = trial_signals(rom._own, values, times, 1, is_sharp=True)
    inputs = {name: signals[:, :, j] for j, name in enumerate(rom.input_names)}
    points = problem.parameters.to_points(values)
    found = fx.validate(rom, problem, points, times=times, inputs=inputs)
    errors, estimates = found.error_in_time, found.estimate_in_time
    shares = found.relative_error / found.tol
    whole = np.linalg.norm(estimates, axis=1) / np.linalg.norm(errors, axis=1)
    counts = errors > errors.max(axis=1, keepdims=True) / 5
    good = counts & (estimates >= errors / 2) & (estimates <= 2 * errors)
    print(
        f"  {np.mean(shares <= 1):.1%} of {runs} runs under tol; error ÷ tol "
        f"{np.median(shares):.2f} at the median, {shares.max():.2f} at worst\n"
        f"  effectivity of a whole run {whole.min():.2f} to {whole.max():.2f}; within a factor "
        f"of 2 at {good.sum() / counts.sum():.2%} of the instants that count, and at "
        f"{(good.sum(axis=1) / counts.sum(axis=1)).min():.1%} in the worst run"
    )
    for name, missed in found.output_errors.items():
        ratios = found.output_estimates[name] / missed
        print(f"  {name}: greatest band ÷ greatest error {ratios.min():.2f} to {ratios.max():.2f}")


def stepping(
    problem: fx.Problem, value: np.ndarray, times: np.ndarray, signals: np.ndarray
) -> tuple:
    """Implicit Euler for a problem of first order: its first output, and its steps' CPU time."""
    laplace, timing, step = problem.laplace, problem.timing, times[1] - times[0]
    points = timing.each_channel(value)
    stiffness, mass = (
        sum(
            w * owned_rows(term)
            for w, term in zip(weights, laplace.operator.terms, strict=True)
            if w
        )
        for weights in timing.operator_weights(laplace.operator.coefficients(points))
    )
    loads = laplace.rhs.terms @ timing.load_weights(laplace.rhs.coefficients(points))[0]
    output = next(iter(laplace.outputs.values()))
    sensor, mass = output.vectors @ output.coefficients(points)[0], mass / step
    factor = scipy.sparse.linalg.splu((mass + stiffness).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def march() -> list[float]:
        state, outputs = np.zeros(problem.size), [0.0]
        for signal in signals[1:]:
            state = factor.solve(mass @ state + loads @ signal)
            outputs.append(sensor @ state)
        return outputs

    return timed(march)


def speed(rom: fx.ReducedModel, problem: fx.Problem, times: np.ndarray, *, full: bool) -> None:
    value = problem.parameters.from_unit(np.full((1, len(problem.parameters)), 0.5))[0]
    point = dict(zip(problem.parameters.names, value, strict=True))
    signal = np.sin(12 * np.pi * times / times[-1]) ** 2
    inputs = dict.fromkeys(rom.input_names, signal)
    quick = best(lambda: rom.simulate(point, times, inputs).outputs, 20)
    sure = best(lambda: rom.simulate(point, times, inputs).error, 20)
    print(f"  {STEPS:,} steps: outputs {1e3 * quick:.1f} ms, with the estimate {1e3 * sure:.1f} ms")
    if full:
        signals = np.column_stack([*inputs.values(), np.ones(len(times))])
        stepped, slow = stepping(problem, value, times, signals)
        run, krylov = timed(lambda: problem.simulate(point, times, inputs))
        converged = next(iter(run.outputs.values()))
        print(
            f"  full steps {slow:.2f} s: {slow / quick:.0f} and {slow / sure:.0f} times as long; "
            f"problem.simulate {krylov:.2f} s, and their outputs differ by "
            f"{abs(stepped - converged).max() / abs(converged).max():.1e}"
        )


def main(cases: list[str], runs: int) -> None:
    for name in (name for name in cases if name in CASES):
        make, tol = CASES[name]
        problem, duration, max_frequency = make()
        rom, seconds = timed(
            lambda: fx.reduce(problem, tol, duration=duration, max_frequency=max_frequency)  # noqa: B023
        )
        print(f"{name}: {problem.size:,} unknowns, tol {tol:g}, r = {rom.size}, {seconds:.0f} s")
        times = np.linspace(0, duration, STEPS + 1)
        accuracy(rom, problem, times, runs)
        speed(rom, problem, times, full=name == "board")
    if "pymor" in cases:
        import in_time_pymor

        in_time_pymor.compare()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*CASES, "pymor"])
    parser.add_argument("--runs", type=int, default=40)
    with threadpool_limits(1, user_api="blas"):
        main(**vars(parser.parse_args()))
