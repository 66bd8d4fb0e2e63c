"""MATLAB's files, which SciPy and h5py read in a child process.

They trust the tags in a file, so that one damaged byte can crash the process that calls them.
"""

import atexit
import json
import os
import struct
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.files.limits import check_declared
from fxprecond.files.stored import FileContents, Source
from fxprecond.files.variables import root_of


def recognises(head: bytes) -> bool:
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]:
        return True
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    # Version 4 has no mark. It begins with a type, two sizes, a flag and the length of a name.
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", head[:20].ljust(20, b"\0"))
        if 0 <= kind - machine <= 52 and kind % 10 <= 2 and is_complex <= 1 and 0 < length < 256:
            return True
    return False


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    """The numeric arrays under the variable that ``source`` names, or else all of them."""
    return _CHILD.ask(str(source.path.resolve()), root_of(source.variable))


class _Child:
    """A process that runs ``matlab_child``. One serves many files, as it is slow to start."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()

    def ask(self, path: str, root: str | None) -> FileContents:
        with self._lock:
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", f"{__package__}.matlab_child"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ
                    | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                )
            requests, replies = self._process.stdin, self._process.stdout
            assert requests and replies
            try:
                requests.write(json.dumps([path, root]).encode() + b"\n")
                requests.flush()
                reply = json.loads(replies.readline())
                found = {name: _received(replies, told) for name, told in reply["arrays"].items()}
            except BaseException as error:
                self.stop()
                if isinstance(error, OSError | EOFError | json.JSONDecodeError):
                    raise ValueError(
                        "it is damaged, and crashed the process that read it"
                    ) from None
                raise
        if reply["fault"]:
            raise ValueError(reply["fault"])
        readers: dict[str, Any] = {name: partial(_array, *parts) for name, parts in found.items()}
        return FileContents("MATLAB", readers, reply["containers"])

    def stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                with suppress(OSError), process:
                    process.kill()


_CHILD = _Child()
stop_child = atexit.register(_CHILD.stop)


def _received(replies: IO[bytes], told: dict[str, Any]) -> tuple[dict[str, Any], list[Array]]:
    parts = []
    for kind, count in told.get("parts", ()):
        check_declared((), count)
        parts.append(np.empty(count, kind))
        if replies.readinto(parts[-1].view(np.uint8)) != parts[-1].nbytes:  # type: ignore[attr-defined]
            raise EOFError
    return told, parts


def _array(told: dict[str, Any], parts: list[Array]) -> Any:
    if "fault" in told:
        raise ValueError(told["fault"])
    values = parts[0].astype(np.result_type(parts[0].dtype, float), copy=False)
    if len(parts) == 1:
        return values.reshape(told["shape"], order="F")
    return scipy.sparse.csc_array((values, *parts[1:]), tuple(told["shape"]))
