"""Harwell-Boeing and Rutherford-Boeing files of assembled matrices.

``scipy.io.hb_read`` takes only real unsymmetric ones with no right-hand side.
"""

import re
from typing import IO, Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.files.limits import check_declared
from fxprecond.files.lines import Lines, opening
from fxprecond.files.stored import FileContents, Source
from fxprecond.files.symmetry import mirrored
from fxprecond.files.text import plain_numerals

_TYPE = re.compile(r"\s*([rcipq])([suhzr])([ae])\s+(\d+)\s+(\d+)\s+(\d+)", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_FIELD = re.compile(r"(?:(-?\d+)P,?)?\d*\(?(?:(-?\d+)P,?)?(?:I|E[SN]?|D|F|G)(\d+)(?:\.(\d+))?")
# Fortran may leave out the exponent's letter, or write a blank for its plus.
_NUMBER = re.compile(r" *([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+\- ]?\d+)|([+-]\d+))?")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def recognises(head: bytes) -> bool:
    return any(map(_TYPE.match, [line for line in opening(head).splitlines() if line.strip()][1:5]))


def contents(stream: IO[bytes], head: bytes, source: Source) -> FileContents:
    """The matrix ``A`` and, if there are right-hand sides, ``b``."""
    lines = Lines(stream, head)
    cards = ""
    for line in lines.data(()):
        if cards and (header := _TYPE.match(line)):
            break
        cards = line
    assert header
    scalar, symmetry, storage = (letter.lower() for letter in header.groups()[:3])
    rows, columns, count = map(int, header.groups()[3:])
    check_declared((rows, columns), count)
    if storage == "e" or scalar == "q":
        raise lines.fault("is of unassembled elements, or has its values in another file")
    formats = _FORMAT.findall(next(lines.data(()), ""))
    has_loads = any(word.strip("0") for word in cards.split()[4:5])
    if len(formats) < 2 + (scalar != "p") + has_loads:
        raise lines.fault("should give Fortran's formats, such as (16I5) (16I5) (5E16.8)")
    loads = next(lines.data(()), "").upper().split() if has_loads else []
    matrix = _sparse(lines, formats, scalar, (rows, columns), count)
    if symmetry in _SYMMETRIES:
        matrix = mirrored(matrix, _SYMMETRIES[symmetry])
    readers = {"A": lambda: matrix}
    if loads:
        block = _loads(lines, [*formats[:2], formats[-1]], scalar, rows, loads)
        readers["b"] = lambda: block
    elif next(lines.data(()), None):
        raise lines.fault("comes after the last entry that the header declares")
    return FileContents("Harwell-Boeing", readers)


def _loads(lines: Lines, formats: list[str], scalar: str, rows: int, words: list[str]) -> Any:
    """The right-hand sides, which are full or stored as the matrix is."""
    shape = rows, int(words[1])
    if words[0].startswith("M"):
        check_declared(shape, int(words[2]))
        return _sparse(lines, formats, scalar, shape, int(words[2]))
    check_declared(shape)
    return _scalars(lines, formats[2], scalar, rows * shape[1]).reshape(shape, order="F")


def _sparse(
    lines: Lines, formats: list[str], scalar: str, shape: tuple[int, int], count: int
) -> scipy.sparse.coo_array:
    pointers = _numbers(lines, formats[0], shape[1] + 1).astype(np.int64) - 1
    if pointers[0] != 0 or pointers[-1] != count or (np.diff(pointers) < 0).any():
        raise ValueError(f"its column pointers do not rise from 1 to {count + 1}")
    rows = _numbers(lines, formats[1], count).astype(np.int64) - 1
    values = np.ones(count) if scalar == "p" else _scalars(lines, formats[2], scalar, count)
    columns = np.repeat(np.arange(shape[1]), np.diff(pointers))
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def _scalars(lines: Lines, form: str, scalar: str, count: int) -> Array:
    if scalar == "c":
        return _numbers(lines, form, 2 * count).view(complex)
    return _numbers(lines, form, count)


def _numbers(lines: Lines, form: str, count: int) -> Array:
    """The next ``count`` numbers, in Fortran's fixed columns or else between blanks."""
    field = _FIELD.search(form.upper().replace(" ", ""))
    if field is None or not int(field[3]):
        raise ValueError(f"its format {form} is not like (16I5) or (1P,5E16.8)")
    scale, width, decimals = int(field[1] or field[2] or 0), int(field[3]), int(field[4] or 0)
    numbers, filled = np.empty(count), 0
    while filled < count:
        line = plain_numerals(next(lines.data(()), "").rstrip())
        if not line:
            raise ValueError("it is cut short")
        found = [_NUMBER.fullmatch(line[at : at + width]) for at in range(0, len(line), width)]
        is_fixed = len(line) % width == 0 and all(found)
        if not is_fixed:
            found = [_NUMBER.fullmatch(word) for word in line.split()]
        for number in found:
            if number is None or filled == count:
                raise lines.fault(f"does not fit the format {form} and the sizes in the header")
            digits, exponent = number[1], number[2] or number[3]
            if is_fixed and decimals and "." not in digits and int(digits):
                raise lines.fault("has a number with no decimal point, which Fortran would scale")
            numbers[filled] = float(f"{digits}e{int(exponent or -scale)}")
            filled += 1
    return numbers
