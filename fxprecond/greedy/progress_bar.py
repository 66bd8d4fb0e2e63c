"""The progress of a reduction as a bar, for someone who is watching."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from fxprecond.base.errors import Error
from fxprecond.model.report import Step

if TYPE_CHECKING:
    from rich.progress import Progress

type Listener = Callable[[Step], object]

#: A run that is over sooner shows nothing.
DELAY_SECONDS = 3.0


def listening(
    progress: Listener | bool | None, tol: float, max_size: int
) -> AbstractContextManager[Listener]:
    """The function to call with each step, for the ``progress`` that ``fx.reduce`` was given."""
    if callable(progress):
        return nullcontext(progress)
    if not isinstance(progress, bool | None):
        raise Error(
            "progress must be a function of one step, such as print, or else True or False; it is "
            f"{progress!r}."
        )
    if progress is False or not is_watched():
        return nullcontext(lambda step: None)
    return _showing(tol, max_size, delay=0 if progress else DELAY_SECONDS)


def is_watched() -> bool:
    """Whether this is the first rank, and its standard error a terminal or a notebook."""
    from mpi4py import MPI

    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return MPI.COMM_WORLD.rank == 0 and (is_terminal or _in_notebook())


def described(step: Step) -> str:
    checked = "" if step.checked is None else f"  checked {step.checked:.1e}"
    return f"size {step.size:3}  factors {step.factors:3}  estimate {step.estimate:.1e}{checked}"


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def _showing(tol: float, max_size: int, delay: float) -> Iterator[Listener]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(bar_width=16), TimeElapsedColumn(), TextColumn("{task.description}")
    console = Console(stderr=True, force_jupyter=False)
    # What the user's code prints must still go to standard output, if that is a file or a pipe.
    shares_terminal = getattr(sys.stdout, "isatty", bool)()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=shares_terminal)
    task = bar.add_task("preparing", total=None)
    with (_as_a_line if _in_notebook() else _animated)(bar, delay) as draw:

        def show(step: Step) -> None:
            done = max(_fraction(step, tol, max_size), bar.tasks[0].completed)
            bar.update(task, total=1, completed=done, description=described(step))
            draw()

        yield show


@contextmanager
def _animated(bar: "Progress", delay: float) -> Iterator[Callable[[], None]]:
    """A timer starts the bar, since the first step of a large problem is long in coming."""
    timer = threading.Timer(delay, bar.start)
    timer.start()
    if not delay:
        timer.join()
    try:
        yield bar.refresh
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _as_a_line(bar: "Progress", delay: float) -> Iterator[Callable[[], None]]:
    """A notebook has no cursor to move, but it does overwrite a line after a carriage return."""
    due, width = time.monotonic() + delay, 0

    def draw() -> None:
        nonlocal width
        if time.monotonic() >= due:
            with bar.console.capture() as captured:
                bar.console.print(bar)
            line = captured.get().rstrip()
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)

    try:
        yield draw
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


def _fraction(step: Step, tol: float, max_size: int) -> float:
    """The error falls from 1 about geometrically, so its logarithm measures the way to go."""
    by_error = math.log(step.estimate, tol) if 0 < tol < 1 and 0 < step.estimate < 1 else 0
    return min(max(by_error, step.size / max(max_size, 1)), 1)
