"""One model as C: which of the library's files it needs, and the values of their structure.

The generated code is small. It reaches the model's arrays through one table of pointers, so that a
compiled model uses NumPy's memory, and an exported one constants of its own.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Parameters

LIBRARY = Path(__file__).with_name("c")
_INCLUDE = re.compile(r'^#include "(.*)"\n', re.MULTILINE)
#: Arrays start on a cache line.
_LINE = 64
ROOM_MULTIPLE = 16
#: The arguments of the calls that an export needs.
SOLVE = "int count, const double *values, double *answers, double *coefficients"
START = "double time, const double *values, const double *inputs, double *answer"
STEP = "double length, const double *inputs, double *answer"


@dataclass(frozen=True, eq=False)
class Room:
    """An array in the caller's workspace. Several fields may share one."""

    length: int
    type: str = "double"


class CFunction(NamedTuple):
    """A generated function, which returns nothing."""

    arguments: str
    lines: Sequence[str]


class Records(NamedTuple):
    """An array of structures."""

    type: str
    items: Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class CProgram:
    """What a kind gives to ``rom.compiled`` and ``rom.export``.

    Attributes:
        type: The C structure that describes the model.
        fields: Its members: numbers, arrays, mappings for structures, and the classes above.
        headers: The kind's headers. Each has a ``.c`` file beside it, and may include others.
        calls: For each call, its arguments after the model. The library's function is
            ``<type>_<call>``, and returns flags. For exports there is ``solve``, or else there are
            ``start`` and ``step``: see ``templates/``.
        inputs: The inputs' names, and their ranges where they have any.
        step: For a model in time, a length of step that suits it.
        duration: For a model in time, the longest run that it was trained for.
    """

    type: str
    fields: Mapping[str, Any]
    headers: Sequence[Path]
    calls: Mapping[str, str]
    parameters: Parameters
    outputs: Sequence[str]
    inputs: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)
    step: float | None = None
    duration: float | None = None

    @property
    def is_in_time(self) -> bool:
        return "step" in self.calls

    @cached_property
    def _rendering(self) -> "_Rendering":
        return _Rendering(self.fields)

    @property
    def arrays(self) -> list[Array]:
        return self._rendering.arrays

    @property
    def workspace(self) -> str:
        """The members of the structure that a query works in."""
        return "\n".join(
            f"    {room.type} {name}[{padded(max(room.length, 1), ROOM_MULTIPLE)}];"
            for room, name in self._rendering.rooms.items()
        )

    @property
    def code(self) -> str:
        """``fx_call_<name>(arrays, work, ...)`` for each call. ``fx_work`` must be declared."""
        initializer = self._rendering.text.replace("\n", " \\\n")
        pieces = [f"static void {name}{text}" for text, name in self._rendering.functions.items()]
        pieces.append(f"#define FX_MODEL {initializer}")
        for name, arguments in self.calls.items():
            names = ", ".join(re.findall(r"(\w+)(?:,|$)", arguments))
            pieces.append(
                f"FX_API int fx_call_{name}(const void *const *arrays, fx_work *work,\n"
                f"        {arguments}) {{\n"
                f"    const {self.type} model = FX_MODEL;\n"
                f"    return {self.type}_{name}(&model, {names});\n}}"
            )
        return "\n\n".join(pieces) + "\n"

    @cached_property
    def files(self) -> list[Path]:
        """Every header that it needs, and then their sources."""
        headers = self.needed(*self.headers)
        return headers + [c for header in headers if (c := header.with_suffix(".c")).exists()]

    def needed(self, *headers: Path) -> list[Path]:
        """These headers, each after all that it includes."""
        folders = [*(header.parent for header in self.headers), LIBRARY]
        found: list[Path] = []
        for header in headers:
            for name in _INCLUDE.findall(read(header)):
                found += self.needed(next(f / name for f in folders if (f / name).exists()))
            found.append(header)
        return list(dict.fromkeys(found))


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def joined(files: Iterable[Path]) -> str:
    """The library's files as one text."""
    return "\n".join(_INCLUDE.sub("", read(file)) for file in files)


class _Rendering:
    """The initializer of a structure, and all that it refers to."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self.arrays: list[Array] = []
        self.rooms: dict[Room, str] = {}
        self.functions: dict[str, str] = {}  # each text's name
        self.text = self._text(fields, "", "    ")

    def _text(self, value: Any, name: str, indent: str) -> str:
        match value:
            case Room():
                return f"work->{self.rooms.setdefault(value, f'{name}_{len(self.rooms)}')}"
            case CFunction(arguments, lines):
                text = "\n    ".join([f"({arguments}) {{", *lines]) + "\n}"
                return self.functions.setdefault(text, f"fx_generated_{name}_{len(self.functions)}")
            case Records(kind, items):
                texts = ", ".join(self._text(item, name, indent) for item in items)
                return f"(const {kind}[]){{{texts}}}" if items else "NULL"
            case Mapping():
                inner = indent + "    "
                members = [f"{inner}.{k} = {self._text(v, k, inner)},\n" for k, v in value.items()]
                return f"{{\n{''.join(members)}{indent}}}"
            case np.ndarray():
                self.arrays.append(_stored(value))
                return f"arrays[{len(self.arrays) - 1}]"
            case float():
                return number(value)
        return str(int(value))


def number(value: float) -> str:
    """A literal that C reads back to the same bits."""
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def padded(count: int, multiple: int = 4) -> int:
    """By default, as C's ``fx_padded``."""
    return -(-count // multiple) * multiple


def aligned(length: int, dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line."""
    size = length * np.dtype(dtype).itemsize
    whole = np.zeros(size + _LINE, np.uint8)
    return whole[-whole.ctypes.data % _LINE :][:size].view(dtype)


def real(array: Array) -> Array:
    if np.iscomplexobj(array) and array.imag.any():
        raise complex_model()
    return array.real


def complex_model() -> Error:
    return Error(
        "This model is complex, and the C library has real arithmetic only. Use the plain model, "
        "or write the problem in its real and imaginary parts, and reduce it on a real PETSc."
    )


def _stored(array: Array) -> Array:
    """As C's ``int``, ``float`` or ``double``, and never empty."""
    floating = np.float32 if array.dtype == np.float32 else np.float64
    stored = aligned(max(array.size, 1), np.intc if array.dtype.kind in "iu" else floating)
    stored[: array.size] = real(array).ravel()
    return stored
