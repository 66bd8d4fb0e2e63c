"""Clocks and gauges that the benchmarks share."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed[T](
    work: Callable[[], T], clock: Callable[[], float] = time.process_time
) -> tuple[T, float]:
    """The result, and by default this process's CPU seconds."""
    start = clock()
    return work(), clock() - start


def best(work: Callable[[], object], repeats: int = 5) -> float:
    return min(timed(work)[1] for _ in range(repeats))


def in_turns(*works: Callable[[], object], rounds: int = 30) -> list[float]:
    """The best time of each. They take turns, so that a busy spell slows them all alike."""
    times = [[timed(work)[1] for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_bytes() -> float:
    """The most memory that this process has held."""
    # getrusage would count the parent's memory at the time that it started this process.
    return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_new_process(script: str, *arguments: object, ranks: int = 1) -> Any:
    """Run a script, so that its peak memory is its own, and read the JSON that it prints."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
