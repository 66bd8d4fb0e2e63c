"""The progress of a reduction: a bar on a terminal, and plain lines in a log."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fxprecond.front.console import say
from fxprecond.model.report import Step


@contextmanager
def showing_progress(
    tol: float, max_size: int, *, quiet: bool
) -> Iterator[Callable[[Step], None] | None]:
    """A ``progress=`` callback for ``fx.reduce``."""
    if quiet or not sys.stderr.isatty():
        yield None if quiet else lambda step: say(f"{step.seconds:7.1f} s  {_described(step)}")
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(bar_width=16), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("preparing", total=None)

        def show(step: Step) -> None:
            done = max(_fraction(step, tol, max_size), bar.tasks[0].completed)
            bar.update(task, total=1, completed=done, description=_described(step))

        yield show


def _described(step: Step) -> str:
    checked = "" if step.checked is None else f"  checked {step.checked:.1e}"
    return f"size {step.size:3}  factors {step.factors:3}  estimate {step.estimate:.1e}{checked}"


def _fraction(step: Step, tol: float, max_size: int) -> float:
    """The error falls from 1 about geometrically, so its logarithm measures the way to go."""
    by_error = math.log(step.estimate, tol) if 0 < tol < 1 and 0 < step.estimate < 1 else 0
    return min(max(by_error, step.size / max(max_size, 1)), 1)
