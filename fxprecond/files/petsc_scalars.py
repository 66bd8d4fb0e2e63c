"""The scalars of PETSc's binary files, which the files do not name.

A file's length gives only their size. Eight bytes are a double or a single-precision complex
number, and sixteen are a complex double or a quadruple-precision real one.
"""

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.files.stored import Doubt

#: The bytes of each kind. The first of a size is the usual one.
SCALARS = {
    "float64": 8,
    "complex128": 16,
    "float32": 4,
    "complex256": 32,
    "complex64": 8,
    "float128": 16,
}
_RIVALS = {"float64": "complex64", "complex128": "float128"}


def decoded(content: bytes, scalars: str) -> Array:
    """The numbers in these bytes. Quadruple precision is cut to double."""
    if scalars not in ("float128", "complex256"):
        return np.frombuffer(content, np.dtype(scalars).newbyteorder(">")).astype(scalars)
    # IEEE binary128: a sign, 15 bits of exponent and 112 of fraction.
    high, low = np.frombuffer(content, ">u8").reshape(-1, 2).T
    fraction = (high & (2**48 - 1)) / 2.0**48 + low / 2.0**112
    with np.errstate(all="ignore"):
        sizes = np.ldexp(1 + fraction, (high >> 48 & 0x7FFF).astype(np.int32) - 16383)
    values = np.where(high >> 63, -sizes, sizes)
    return values.view(complex) if scalars == "complex256" else values


def doubt(sample: bytes, scalars: str) -> Doubt | None:
    """Whether these bytes look more like the other kind of their size."""
    if scalars not in _RIVALS:
        return None
    with np.errstate(all="ignore"):
        usual, rival = (np.unique(decoded(sample, kind)) for kind in (scalars, _RIVALS[scalars]))
        usual, rival = usual[usual != 0], rival[rival != 0]
        if not len(usual) or not len(rival) or not np.isfinite(rival).all():
            return None
        is_strong = _evidence(usual, rival)
    if is_strong is None:
        return None
    return Doubt(
        "does not name its scalars, and they look more like "
        f"{_RIVALS[scalars]} than the usual {scalars}: its largest entry is {abs(rival).max():g} "
        f'or {abs(usual).max():g}. Say which, with scalars = "{_RIVALS[scalars]}" or "{scalars}".',
        is_strong,
    )


def _evidence(usual: Array, rival: Array) -> bool | None:
    """None if nothing speaks for the rival reading, and otherwise whether much does."""
    is_single = rival.dtype == np.complex64
    # One reading's imaginary parts are the other's last digits, and so noise if it is wrong.
    tails = np.unique(abs((rival if is_single else usual).imag))
    tails = tails[tails != 0]
    if len(tails) and not is_single:
        wild = ~(abs(np.log10(tails / abs(usual.real).max())) < 30)
        return True if wild.mean() > 0.5 else None
    if len(tails):
        scale = abs(rival.real).max() or tails.max()
        tame = (tails > 1e-7 * scale) & (tails < 1e4 * scale)
        return len(tails) >= 8 if tame.mean() > 0.8 and _is_telling(tails) else None
    (usual_bits, usual_cost), (rival_bits, rival_cost) = _lengths(usual), _lengths(rival)
    if not is_single:  # the first word of any moderate quadruple is a double between 1 and 4
        is_narrow = ((abs(usual) > 1) & (abs(usual) < 4)).all()
        return False if is_narrow and rival_cost < usual_cost else None
    # Doubles that fill their first word and stop there are floats with no imaginary part.
    if usual_bits.max() >= 18:
        return len(usual) >= 8 if _is_telling(np.unique(abs(rival.real))) else None
    return bool(rival_bits.sum() <= usual_bits.sum()) if rival_cost < usual_cost else None


def _is_telling(floats: Array) -> bool:
    """A few floats may look right by chance, unless they are short decimals."""
    return len(floats) >= 4 or all(np.float32(f"{value:.3e}") == value for value in floats)


def _lengths(values: Array) -> tuple[Array, float]:
    """The bits in each number's fraction, and the mean bits of fraction and exponent together."""
    fractions, exponents = np.frexp(abs(values.real).astype(float))
    whole = (fractions * 2.0**53).astype(np.int64)
    bits = 52 - np.log2(np.maximum(whole & -whole, 1))
    return bits, float((bits + np.log2(1 + abs(exponents - 1))).mean())
