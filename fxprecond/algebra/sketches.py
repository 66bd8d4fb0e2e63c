"""Matrices V with ``V Vᵀ ≈ I``. Each rank makes its own rows, from their global numbers."""

import numpy as np
import scipy.sparse

from fxprecond.algebra.random_rows import Stream, random_signs, random_words
from fxprecond.base.arrays import Array

SKETCHES = ("exact", "hadamard", "rademacher", "srht")
#: Entries for each unknown in a sparse embedding. With fewer, a few large rows can collide.
_NONZEROS = 8


def sketch_rows(kind: str, numbering: Array, size: int, columns: int, seed: int) -> Array:
    """The rows ``numbering`` of the ``size`` x ``columns`` matrix V. Each has norm 1.

    ``"exact"`` is the identity, whatever ``columns`` is.
    """
    if kind == "exact":
        return 1.0 * (numbering[:, None] == np.arange(size))
    if kind == "hadamard":
        signs = _hadamard(numbering, np.arange(columns))
    elif kind == "rademacher":
        signs = random_signs(numbering, columns, seed, Stream.SKETCH)
    else:
        order = 1 << (max(size, columns) - 1).bit_length()
        chosen = np.random.default_rng([seed, Stream.SKETCH]).choice(order, columns, replace=False)
        signs = random_signs(numbering, 1, seed, Stream.SKETCH) * _hadamard(numbering, chosen)
    return signs / np.sqrt(columns)


def _hadamard(rows: Array, columns: Array) -> Array:
    """Entries of Sylvester's matrix: -1 to the number of bits that row and column share."""
    return 1.0 - 2.0 * (np.bitwise_count(rows.astype(np.int64)[:, None] & columns) & 1)


def sparse_embedding(numbering: Array, rows: int, seed: int) -> scipy.sparse.csc_array:
    """The columns ``numbering`` of a sparse sign matrix E with ``rows`` rows: ``‖E x‖ ≈ ‖x‖``.

    The rows are cut into bands, and each column has one entry in each band.
    """
    bands = min(_NONZEROS, rows)
    edges = np.arange(bands + 1) * rows // bands
    words = random_words(numbering, bands, seed, Stream.EMBEDDING).view(np.int64)
    places = edges[:-1] + (words & 0xFFFFFFFF) % np.diff(edges)
    entries = np.where(words < 0, -1.0, 1.0) / np.sqrt(bands)
    pointers = bands * np.arange(len(numbering) + 1)
    return scipy.sparse.csc_array(
        (entries.ravel(), places.ravel(), pointers), shape=(rows, len(numbering))
    )
