"""The lines of a text of numbers, read as a stream."""

import io
import itertools
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.files.text import encoding_of, plain_numerals

_LONGEST_LINE = 100_000


class LineError(ValueError):
    """A fault whose message names its line."""


def opening(head: bytes) -> str:
    """The text that a file begins with."""
    return head.decode(encoding_of(head), "ignore").lstrip("\ufeff")


class Lines:
    """A text's lines. It knows where it is, for messages."""

    def __init__(self, stream: IO[bytes], head: bytes) -> None:
        stream.seek(0)
        self._text = io.TextIOWrapper(stream, encoding_of(head), "replace")
        self._number, self._line = 0, ""

    def __del__(self) -> None:
        # The stream is its opener's to close.
        if not self._text.closed:
            self._text.detach()

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(_LONGEST_LINE):
            self._number, self._line = self._number + 1, line
            if len(line) == _LONGEST_LINE:
                raise self.fault(f"is longer than {_LONGEST_LINE} characters")
            yield line.strip("\ufeff\x1a")

    def data(self, comments: tuple[str, ...]) -> Iterator[str]:
        """The lines that are neither blank nor comments."""
        return (line for line in self if (text := line.lstrip()) and not text.startswith(comments))

    def fault(self, cause: str) -> LineError:
        return LineError(f"line {self._number}, {self._line.strip()[:60]!r}, {cause}")

    def table(self, rows: Iterable[str], width: int, separator: str | None = None) -> Array:
        """The numbers of ``rows``, which are taken from these lines one by one."""
        # A first row of the right width makes NumPy refuse every other width.
        body = itertools.chain([(separator or " ").join("0" * width)], map(plain_numerals, rows))
        try:
            return np.loadtxt(body, ndmin=2, comments="%", delimiter=separator, quotechar='"')[1:]
        except LineError:
            raise
        except ValueError:
            raise self.fault(f"should be {width} number(s), with decimal points") from None
