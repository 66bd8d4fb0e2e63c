"""The user's paths, and files that are written whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fxprecond.base.errors import Error

type FilePath = str | os.PathLike[str]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise Error(f"A file's path is text or a pathlib.Path; got {path!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on an unknown user)


@contextmanager
def _beside(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """The real file that a path names, and a name for a scratch file in the same folder."""
    try:
        target = as_path(path).resolve()
        if target.exists() and not target.is_file():
            raise OSError(0, "it is a folder or a device")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        scratch = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
        try:
            yield target, scratch
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise Error(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Give the path of a file in a "
            "folder that exists, that you may write to, and that has room."
        ) from error


def check_writable(path: FilePath) -> None:
    """Refuse now a path that could not be written later. Nothing is changed."""
    with _beside(path) as (_, scratch):
        scratch.touch(exist_ok=False)


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of ``path`` only once it is complete and on the disk."""
    with _beside(path) as (target, scratch):
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
