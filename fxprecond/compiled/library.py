"""A program, built for this machine and loaded into this process."""

import ctypes
import threading
from collections.abc import Callable

import numpy as np

from fxprecond.base.errors import Error
from fxprecond.compiled.c_program import CProgram, aligned, joined
from fxprecond.compiled.toolchain import FUSED, compiler


class Library:
    """Threads may share it: each has its own workspace, and a call releases Python's lock."""

    def __init__(self, program: CProgram) -> None:
        self._library = _loaded(program)
        self._calls, self._arrays = program.calls, program.arrays
        self._table = np.array([array.ctypes.data for array in self._arrays], np.uintp)
        self._threads = threading.local()

    def call(self, name: str) -> Callable[..., int]:
        """One of the program's calls, for this thread alone. Pass an array by its address."""
        own = self._threads.__dict__
        if "work" not in own:
            own["work"] = aligned(
                ctypes.c_size_t.in_dll(self._library, "work_size").value, np.uint8
            )
        if name not in own:
            function = self._library[f"fx_call_{name}"]
            function.argtypes = [ctypes.c_void_p] * 2 + [
                ctypes.c_void_p if "*" in each else getattr(ctypes, f"c_{each.split()[0]}")
                for each in self._calls[name].split(",")
            ]
            table, work = self._table.ctypes.data, own["work"].ctypes.data
            own[name] = lambda *arguments: function(table, work, *arguments)
        return own[name]


def _loaded(program: CProgram) -> ctypes.CDLL:
    """The library's own files are compiled once, for all models."""
    native = compiler(native=True)
    objects = [
        native.cached(joined([*program.needed(file.with_suffix(".h")), file]), ".o", ["-c", FUSED])
        for file in program.files
        if file.suffix == ".c"
    ]
    source = (
        f"{joined(file for file in program.files if file.suffix == '.h')}\n"
        f"typedef struct {{\n{program.workspace}\n}} fx_work;\n"
        f"const size_t work_size = sizeof(fx_work);\n\n{program.code}"
    )
    path = native.cached(source, ".so", ["-shared", "-ftree-vectorize", *objects, "-lm"])
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Error(
            f"Cannot load the compiled model ({error}). Set XDG_CACHE_HOME to a folder from which "
            "programs may run, or use the plain model."
        ) from error
