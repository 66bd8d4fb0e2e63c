"""The largest arrays that a file may declare. Each reader checks them before it allocates."""

import math
from collections.abc import Sequence

MAX_ROWS = 50_000_000
MAX_ENTRIES = 500_000_000
MAX_ARRAYS = 100_000


def check_declared(shape: Sequence[int], entries: int | None = None) -> None:
    """Raise ``ValueError`` past the limits. An array is dense unless ``entries`` is given."""
    sizes = [int(size) for size in shape]
    stored = math.prod(sizes) if entries is None else entries
    if not all(0 <= size <= MAX_ROWS for size in sizes) or not 0 <= stored <= MAX_ENTRIES:
        raise ValueError(
            f"it declares the shape {' x '.join(map(str, sizes))} and {stored} entries, and the "
            f"limits are {MAX_ROWS:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
