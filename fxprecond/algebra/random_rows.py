"""Random matrices that do not depend on the partition: an entry is a hash of its position."""

import enum

import numpy as np

from fxprecond.base.arrays import Array


class Stream(enum.IntEnum):
    """The independent uses of one seed. Saved models rely on these numbers."""

    TRAINING = 1
    CHECK = 2
    VALIDATION = 3
    SKETCH = 4
    EMBEDDING = 5
    PROBES = 6
    FINGERPRINT = 7
    START = 8
    ROUGH = 9
    FRESH = 10
    SNAPSHOTS = 20


def random_words(numbering: Array, columns: int, seed: int, stream: Stream) -> Array:
    """Random 64-bit words ``(rows, columns)`` for the rows with these global numbers."""
    keys = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(columns, np.uint64)
    # The SplitMix64 generator of Steele, Lea and Flood, with the row as its counter.
    words = keys[:, None] + numbering.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return (words ^ (words >> np.uint64(31))).T


def random_signs(numbering: Array, columns: int, seed: int, stream: Stream) -> Array:
    """Independent entries ±1, ``(rows, columns)``."""
    return 1.0 - 2.0 * (random_words(numbering, columns, seed, stream) >> np.uint64(63))


def random_uniform(numbering: Array, columns: int, seed: int, stream: Stream) -> Array:
    """Independent entries uniform in [-1, 1), ``(rows, columns)``."""
    return random_words(numbering, columns, seed, stream).view(np.int64) / 2.0**63
