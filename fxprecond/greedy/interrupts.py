"""Ctrl-C and SIGTERM as a request to stop, which all ranks see at the same step."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

#: A launcher may pass on a signal that the rank has also had directly. That is not a second one.
_ECHO_SECONDS = 1.0


@contextmanager
def interrupts(comm: MPI.Intracomm) -> Iterator[Callable[[], bool]]:
    """Yields a collective test of whether any rank was signalled. A second signal stops at once."""
    times: list[float] = []

    def note(number: int, frame: object) -> None:
        times.append(time.monotonic())
        if times[-1] - times[0] > _ECHO_SECONDS:
            raise KeyboardInterrupt

    former = {}
    if threading.current_thread() is threading.main_thread():
        former = {each: signal.signal(each, note) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: comm.allreduce(bool(times), op=MPI.LOR)
    finally:
        for each, handler in former.items():
            signal.signal(each, signal.SIG_DFL if handler is None else handler)
