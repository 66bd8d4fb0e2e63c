"""The errors and warnings that a user sees, and the checks of plain arguments."""

import difflib
import numbers
import os
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class Error(Exception):
    """A fault that is the user's to mend. The message names the cause and the mend."""


class AccuracyWarning(UserWarning):
    """A result was returned, but it is less accurate or less certain than was asked for."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the ``known`` names, or else lists them."""
    by_case = {other.casefold(): other for other in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_case.values()) or '(none)'}."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a ``value`` that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise Error(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def check_count(argument: str, value: object, least: int = 1) -> int:
    """Return ``value`` as an int, refusing anything but a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise Error(f"{argument} must be a whole number, {least} or more; it is {value!r}.")
    return int(value)


def check_number(argument: str, value: object, low: float, high: float) -> float:
    """Return ``value`` as a float, refusing anything but a number with low <= value < high."""
    if not isinstance(value, numbers.Real) or not low <= float(value) < high:
        raise Error(f"{argument} must be a number in [{low:g}, {high:g}); it is {value!r}.")
    return float(value)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


def wrong_kind(what: str, noun: str, usage: str) -> Error:
    """``what`` is a call or an argument that only another kind of model or problem has."""
    return Error(f"{what} is not for this {noun}, which is {usage}")
