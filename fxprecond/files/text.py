"""Files and text as people save them: compressed or not, in any common encoding."""

import bz2
import codecs
import gzip
import math
import re
from pathlib import Path
from typing import IO, cast

from fxprecond.base.errors import Error, suggestion, warn

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: A spreadsheet's error, such as #DIV/0!, which looks like the start of a comment.
ERROR_CELL = re.compile(r"#(N/[AD]|NV|[A-Z/0]+[!?])(?=[,;\t]|$)")


def plain_numerals(text: str) -> str:
    """Fortran's exponents and the typographic minus, as ``float`` reads them.

    It also spoils the underscores that ``float`` would pass over.
    """
    return text.replace("D", "e").replace("d", "e").replace("\N{MINUS SIGN}", "-").replace("_", "?")


def number_in(text: str) -> float:
    """The number that a text spells, or NaN."""
    try:
        return float(plain_numerals(text))
    except ValueError:
        return math.nan


def open_bytes(path: Path) -> IO[bytes]:
    """A file's content, decompressed if it is gzip or bzip2, whatever its name."""
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        siblings = [other.name for other in path.parent.glob("*")]
        hint = suggestion(path.name, siblings) if siblings else ""
        hint = hint if hint.endswith("?") else "Check the path."
        raise Error(f"There is no file {str(path)!r}. {hint}") from None
    except (OSError, ValueError) as error:
        raise Error(f"Cannot open {str(path)!r}: {getattr(error, 'strerror', error)}.") from None
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2)):
        if stream.seekable() and stream.peek(3).startswith(magic):
            stream.close()
            return cast(IO[bytes], module.open(path))
    return stream


def encoding_of(head: bytes) -> str:
    """The Unicode encoding of a text that begins with these bytes."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero half of each ASCII character.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        half = head[offset:200:2]
        if 2 * half.count(0) > len(half):
            return encoding
    return "utf-8-sig"


def read_text(stream: IO[bytes], name: str, most: int) -> str:
    """The whole text of a stream of at most ``most`` bytes, with plain line ends."""
    content = bytearray()
    try:
        while len(content) <= most and (piece := stream.read(2**20)):
            content += piece
    except Exception as error:  # each decompressor has its own
        raise Error(f"Cannot read {name}: {error}. Copy or save it again.") from None
    if len(content) > most:
        raise Error(f"{name} is larger than the limit of {most // 2**20} MiB for such a file.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Error(f"{name} is a workbook or an archive, not text. Save it as plain text.")
    encoding = encoding_of(bytes(content[:200]))
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or 0 in content:
            raise Error(f"{name} is not text, or is cut short. Save it as UTF-8.") from None
        line = content.count(b"\n", 0, error.start) + 1
        warn(
            f"Line {line} of {name} is not UTF-8, so the file was read as Windows-1252. Numbers "
            "are not affected. If its letters come out wrong, save it as UTF-8.",
            UnicodeWarning,
        )
        text = content.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
