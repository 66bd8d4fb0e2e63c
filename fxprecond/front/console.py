"""What a command says: results on standard output, all else on standard error."""

import dataclasses
import json
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fxprecond.base.errors import AccuracyWarning, Error
from fxprecond.base.paths import replacing

_IF_A_BUG = "This may be a bug. Run 'fxprecond doctor'; FXPRECOND_TRACEBACK=1 shows where it is."
#: The library's messages name its arguments. These are the same things on the command line.
_IN_THE_SHELL = {
    "max_size": "--max-size",
    "Give it as start=": "Use --resume",
    "start=": "--resume",
    "output_tol": "--output-tol",
    "projection=": "--projection",
    "memory=": "--memory",
    "ranks_per_factor": "--ranks-per-factor",
    "basis=True": "--basis",
    "duration=": "--duration",
    "max_frequency=": "--max-frequency",
    "run.relative_error": "the column 'relative_error'",
    "run.outside": "The column 'outside'",
    "run.failed": "The column 'failed'",
    "answer.outside": "The column 'outside'",
    "answer.failed": "The column 'failed'",
}
_IN_PYTHON = re.compile(rf"(?<= )(?:{'|'.join(map(re.escape, _IN_THE_SHELL))})(?=[ ,.])")


class Status(IntEnum):
    """Exit statuses. Typer gives 2 for a wrong command line."""

    DONE = 0
    FAULT = 1
    INACCURATE = 3
    BUG = 70
    INTERRUPTED = 130


def say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


def write_text(pieces: Iterable[str], output: Path | None) -> None:
    """Write UTF-8, whatever the locale."""
    if output is None:
        sys.stdout.buffer.writelines(map(str.encode, pieces))
        sys.stdout.flush()
    else:
        with replacing(output) as file:
            file.writelines(map(str.encode, pieces))


def _for_the_shell(message: object) -> str:
    return _IN_PYTHON.sub(lambda found: _IN_THE_SHELL[found[0]], str(message))


def report(failure: BaseException, stream: TextIO, place: str = "") -> Status:
    """Say in one message why a command failed, and return the status to end with."""
    if os.environ.get("FXPRECOND_TRACEBACK"):
        traceback.print_exception(failure, file=stream)
    match failure:
        case KeyboardInterrupt():
            status, message = Status.INTERRUPTED, "Interrupted."
        case MemoryError():
            status, message = Status.FAULT, "Out of memory. Use fewer points or a coarser mesh."
        case Error() | OSError():
            status, message = Status.FAULT, _for_the_shell(failure)
        case _:
            status, message = Status.BUG, f"{type(failure).__name__}: {failure}\n{_IF_A_BUG}"
    print(f"error{place}: {message}", file=stream, flush=True)
    return status


@contextmanager
def silenced(wanted: bool) -> Iterator[None]:
    """Drop all that is printed, so that one rank speaks for all."""
    with ExitStack() as stack:
        if wanted:
            nowhere = stack.enter_context(Path(os.devnull).open("w", encoding="utf-8"))
            stack.enter_context(redirect_stdout(nowhere))
            stack.enter_context(redirect_stderr(nowhere))
        yield


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a sentence with no file or line."""
    shown = set()

    def show(message: Warning | str, *origin: Any, **options: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {_for_the_shell(message)}")

    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def as_json(value: Any) -> str:
    """Strict JSON, with null for NaN and infinity, and complex numbers as two named parts."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    match value:
        case Mapping():
            return {name: _plain(item) for name, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
        case np.ndarray() | np.generic() if np.iscomplexobj(value):
            return _plain({"real": value.real, "imag": value.imag})
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case float() if not math.isfinite(value):
            return None
    return value
