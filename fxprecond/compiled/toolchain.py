"""The C compiler, and the cache of what it has built.

A file in the cache is named by a hash of all that went into it, and appears whole or not at all.
So processes that race need no lock: at worst, each builds the same file.
"""

import atexit
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from fxprecond.base.errors import Error
from fxprecond.base.paths import replacing

#: Only the library may fuse a product and a sum: a user's ``a*b - c*d`` must cancel as in NumPy.
FUSED = "-ffp-contract=fast"
_FLAGS = ("-std=c99", "-O2", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off")


@dataclass(frozen=True)
class CCompiler:
    command: tuple[str, ...]
    #: Its predefined macros, which tell its version and the instructions that it will use. So
    #: unlike machines may share a cache.
    identity: str

    def build(self, text: str, suffix: str, options: Sequence[str | Path]) -> bytes:
        """The file that it makes of this source."""
        with tempfile.TemporaryDirectory(prefix="fxprecond-") as folder:
            source, target = Path(folder, "model.c"), Path(folder, f"model{suffix}")
            source.write_text(text, encoding="utf-8")
            ended = _run([*self.command, str(source), "-o", str(target), *map(str, options)])
            if ended.returncode or not target.exists():
                raise Error(
                    f"The C compiler {self.command[0]!r} failed. Set CC to one that works, or use "
                    f"the plain model. It said:\n{ended.stderr.strip()[-2000:]}"
                )
            return target.read_bytes()

    def cached(self, text: str, suffix: str, options: Sequence[str | Path]) -> Path:
        """The same, in the cache. The source may include only the system's headers."""
        everything = repr((self.command, self.identity, text, list(map(str, options))))
        path = cache_folder() / f"{hashlib.sha256(everything.encode()).hexdigest()[:32]}{suffix}"
        if not _is_whole(path):
            built = self.build(text, suffix, options)
            with replacing(path) as file:
                file.write(built + hashlib.sha256(built).digest())
        return path


def _is_whole(path: Path) -> bool:
    """A file ends with its own hash, since loading a damaged one would end the process."""
    try:
        held = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(held[:-32]).digest() == held[-32:]


def _run(command: Sequence[str]) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(command, input="", capture_output=True, text=True, errors="replace")
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def compiler(*, native: bool) -> CCompiler:
    """That of ``CC``, or the system's. A ``native`` one uses all this processor's instructions."""
    return _compiler(os.environ.get("CC", "").strip(), os.environ.get("PATH"), native)


@cache
def _compiler(chosen: str, path: str | None, native: bool) -> CCompiler:
    found = (name for name in ("cc", "gcc", "clang") if shutil.which(name, path=path))
    try:
        words = shlex.split(chosen or next(found, ""))
    except ValueError:
        words = [chosen]
    for target in ["-march=native"], ["-mcpu=native"], []:
        if words and (native or not target):
            command = (words[0], *_FLAGS, *target, *words[1:])
            if not (ended := _run([*command, "-dM", "-E", "-x", "c", "-"])).returncode:
                return CCompiler(command, "".join(sorted(ended.stdout.splitlines())))
    cause = f"{words[0]!r} does not run as one" if words else "none of cc, gcc and clang is on PATH"
    raise Error(
        f"This needs a C compiler, and {cause}. Install GCC or Clang, or set CC to one. "
        "The plain model works without it, and so does an export to a .c file."
    )


def cache_folder() -> Path:
    """The user's own, or if that cannot be written, one that lasts as long as this process."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(home, "fxprecond")
    try:
        if folder.is_absolute():
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    except OSError:
        pass
    return _temporary_folder(os.getpid())


@cache
def _temporary_folder(process: int) -> Path:
    folder = tempfile.mkdtemp(prefix="fxprecond-")
    atexit.register(lambda: os.getpid() == process and shutil.rmtree(folder, ignore_errors=True))
    return Path(folder)
