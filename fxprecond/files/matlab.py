"""MATLAB's files, which SciPy and h5py read in a child process.

They trust the tags in a file, so that one damaged byte can crash the process that calls them.
"""

import atexit
import os
import pickle
import struct
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache, partial
from typing import IO, Any

from fxprecond.files.stored import FileContents, Source
from fxprecond.files.subscripts import root_of

_LOCK = threading.RLock()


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
    with _LOCK:
        requests, replies = _child().stdin, _child().stdout
        assert requests and replies
        try:
            pickle.dump((source.path.resolve(), root_of(source.variable)), requests)
            requests.flush()
            reply = pickle.load(replies)  # which the child made of plain arrays and messages
        except BaseException as error:
            stop_child()
            if isinstance(error, OSError | EOFError | pickle.UnpicklingError):
                raise ValueError("it is damaged, and crashed the process that read it") from None
            raise
    arrays, containers = _sound(reply)
    return FileContents("MATLAB", {n: partial(_sound, x) for n, x in arrays.items()}, containers)


def _sound(found: Any) -> Any:
    if isinstance(found, ValueError):
        raise found
    return found


@cache
def _child() -> subprocess.Popen[bytes]:
    """A process that runs ``matlab_child``. One serves many files, as it is slow to start."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.matlab_child"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
    )


@atexit.register
def stop_child() -> None:
    with _LOCK:
        if _child.cache_info().currsize:
            with suppress(OSError), _child() as process:
                process.kill()
            _child.cache_clear()
