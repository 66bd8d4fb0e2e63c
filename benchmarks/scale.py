"""OPUS with ten times the unknowns, on one core.

    python benchmarks/scale.py

Times are CPU seconds. Each reduction has a process of its own, to measure its peak memory.
"""

import json
import sys

from measure import best, in_new_process, peak_bytes, timed


def reduce_opus(size: int) -> dict:
    from threadpoolctl import threadpool_limits

    import fxprecond as fx
    from fxprecond.problems import opus

    problem, reduce = opus.build(size), fx.reduce
    with threadpool_limits(1, user_api="blas"):
        rom, seconds = timed(lambda: reduce(problem, 0, max_size=50, training=10_000))
        many = problem.parameters.sample(5000)
        return {
            "unknowns": problem.size,
            "factorizations kept": len(rom.report.factors["e"]),
            "build s": seconds,
            "a full solve s": rom.report.cost.full_solve,
            "peak GB": peak_bytes() / 1e9,
            "a point in a batch µs": 1e6 * best(lambda: rom.solve(many)) / 5000,
        }


def main() -> None:
    small, large = (in_new_process(__file__, size) for size in (20, 63))
    for name in small:
        ratio = large[name] / small[name]
        print(f"{name:<24}{small[name]:12.5g}{large[name]:12.5g}{ratio:8.1f}x", flush=True)


if __name__ == "__main__":
    print(json.dumps(reduce_opus(int(sys.argv[1])))) if sys.argv[1:] else main()
